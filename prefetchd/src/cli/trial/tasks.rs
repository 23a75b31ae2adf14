//! What procfs says of a process or a thread. Any of them may have gone, which is no error.

use std::fs;

use bstr::ByteSlice;
use nix::unistd::Pid;

use crate::types::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// On a processor, or waiting for one.
    Running,
    /// In uninterruptible sleep, which nearly always is a wait for storage.
    Blocked,
    Zombie,
    Waiting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Task {
    pub id: Pid,
    pub state: State,
    pub parent: Pid,
    pub session: Pid,
}

impl Task {
    pub fn find(id: Pid) -> Option<Self> {
        // The process's own file would add up all its threads.
        Self::parse(id, &fs::read(format!("/proc/{id}/task/{id}/stat")).ok()?)
    }

    pub fn processes() -> Vec<Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let ids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        ids.map(Pid::from_raw).filter_map(Self::find).collect()
    }

    fn parse(id: Pid, stat: &[u8]) -> Option<Self> {
        let (_name, rest) = stat.rsplit_once_str(") ")?;
        let fields: Vec<_> = rest.to_str().ok()?.split(' ').take(4).collect();
        let [state, parent, _group, session] = fields[..] else { return None };
        Some(Self {
            id,
            state: match state {
                "R" => State::Running,
                "D" => State::Blocked,
                "Z" | "X" => State::Zombie,
                _ => State::Waiting,
            },
            parent: Pid::from_raw(parent.parse().ok()?),
            session: Pid::from_raw(session.parse().ok()?),
        })
    }

    /// Whether it waits for nothing but time to pass.
    pub fn is_in_timed_sleep(&self) -> bool {
        let call = fs::read_to_string(format!("/proc/{}/syscall", self.id)).unwrap_or_default();
        let mut words = call.split(' ');
        match words.next().and_then(|number| number.parse().ok()) {
            Some(libc::SYS_nanosleep | libc::SYS_clock_nanosleep) => true,
            // A select on no descriptors is how older interpreters sleep.
            Some(libc::SYS_pselect6) => words.next() == Some("0x0"),
            _ => false,
        }
    }

    /// From storage, by the process and by the children that it has waited for.
    pub fn bytes_read(&self) -> Bytes {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.id)).unwrap_or_default();
        let count = counts.lines().find_map(|line| line.strip_prefix("read_bytes: ")?.parse().ok());
        Bytes(count.unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_pass_for_the_fields_after_it() {
        let id = Pid::from_raw(9);
        let expected =
            Task { id, state: State::Blocked, parent: Pid::from_raw(7), session: Pid::from_raw(5) };
        assert_eq!(Task::parse(id, b"9 (\xff) R 1 1 1 ) D 7 6 5 0 -1\n"), Some(expected));
    }
}
