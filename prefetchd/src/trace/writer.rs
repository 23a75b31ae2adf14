//! Writes events as a trace.

use std::io::{self, Write};

use foldhash::HashMap;

use super::line::{Digest, Line, MAX_LINE_BYTES, Op, Sequel, VERSION, What};
use crate::types::text::escape;
use crate::types::{Action, Event, File, FileName, Invocation, Pid, Scope, Timestamp};

/// The most that a sequel takes as JSON, its path aside.
const SEQUEL_BYTES: usize = 160;

/// What sequels may fill of a line. The rest holds two paths, however they are escaped.
const SEQUEL_ROOM_BYTES: usize = MAX_LINE_BYTES - (64 << 10);

#[derive(Clone, Default)]
struct Process {
    program: String,
    parent: Option<Pid>,
}

pub struct Writer<W> {
    output: W,
    start: Option<Timestamp>,
    processes: HashMap<Pid, Process>,
    /// The latest line, held back to collect its sequels.
    held: Option<Line>,
    room_bytes: usize,
    pub lines: u64,
    /// Events for which their line had no room.
    pub left_out: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W) -> Self {
        let processes = HashMap::default();
        Self { output, start: None, processes, held: None, room_bytes: 0, lines: 0, left_out: 0 }
    }

    pub fn write(&mut self, event: &Event) -> io::Result<()> {
        let what = match event.action {
            Action::Open(ref file) => return self.begin_line(event, file, None),
            Action::Exec { ref executable, invocation } => {
                self.process(event.pid).program = executable.name.to_string();
                return self.begin_line(event, executable, Some(invocation));
            }
            Action::Found { ref executable } => {
                self.process(event.pid).program = executable.to_string();
                return Ok(());
            }
            Action::Fork { parent } => {
                let program = self.processes.get(&parent).cloned().unwrap_or_default().program;
                self.processes.insert(event.pid, Process { program, parent: Some(parent) });
                What::Fork { ppid: parent }
            }
            Action::Exit => {
                self.processes.remove(&event.pid);
                What::Exit
            }
            Action::Enter(_) => return Ok(()),
            Action::Killed => What::Killed,
            Action::Lookup(ref name) => lookup(name, None),
            Action::Link { ref name, target } => lookup(name, Some(Digest(target))),
            Action::MapFolio { file, pages } => {
                What::Folio { file: Digest(file), pages: [pages.start, pages.end] }
            }
            Action::MetadataMiss { device, pages } => {
                What::Metadata { device: device.0, pages: [pages.start, pages.end] }
            }
            Action::Create(file) => What::Create { file: Digest(file) },
            Action::MapUnseen(file) => What::Map { file: Digest(file) },
            Action::Touch { file, pages } => {
                What::Touch { file: Digest(file), pages: [pages.start, pages.end] }
            }
            Action::Miss { file, pages, .. } => {
                What::Miss { file: Digest(file), pages: [pages.start, pages.end] }
            }
        };
        self.add_sequel(event, what);
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.release_line()?;
        Ok(self.output)
    }

    fn process(&mut self, pid: Pid) -> &mut Process {
        self.processes.entry(pid).or_default()
    }

    /// To the microsecond, from the first line.
    fn seconds(&mut self, time: Timestamp) -> f64 {
        (time - *self.start.get_or_insert(time)).as_micros() as f64 / 1e6
    }

    fn begin_line(
        &mut self,
        event: &Event,
        file: &File,
        exec: Option<Invocation>,
    ) -> io::Result<()> {
        self.release_line()?;
        let Process { program, parent } = self.process(event.pid).clone();
        self.held = Some(Line {
            version: (self.lines == 0).then_some(VERSION),
            time: self.seconds(event.time),
            pid: event.pid,
            op: if exec.is_some() { Op::Exec } else { Op::Open },
            program,
            path: file.name.to_string(),
            size: Some(file.size.0),
            ppid: parent,
            uid: Some(event.user),
            stamp: Some(file.stamp),
            private: file.name.is_private(),
            invocation: exec.map(|exec| [exec.subject, exec.arguments, exec.directory]),
            then: Vec::new(),
        });
        self.room_bytes = SEQUEL_ROOM_BYTES;
        self.lines += 1;
        Ok(())
    }

    fn add_sequel(&mut self, event: &Event, what: What) {
        if let Some(latest) = self.held.as_mut().and_then(|line| line.then.last_mut())
            && latest.pid == event.pid
            && latest.what.absorb(&what)
        {
            return;
        }
        let Some(mut line) = self.held.take() else { return };
        let path_bytes = if let What::Lookup { path, .. } = &what { path.len() } else { 0 };
        // JSON may double a path's length.
        match self.room_bytes.checked_sub(SEQUEL_BYTES + 2 * path_bytes) {
            Some(room_bytes) => {
                self.room_bytes = room_bytes;
                let time = self.seconds(event.time);
                line.then.push(Sequel { time, pid: event.pid, uid: event.user, what });
            }
            None => self.left_out += 1,
        }
        self.held = Some(line);
    }

    fn release_line(&mut self) -> io::Result<()> {
        let Some(line) = self.held.take() else { return Ok(()) };
        let mut text = serde_json::to_vec(&line)?;
        text.push(b'\n');
        self.output.write_all(&text)
    }
}

fn lookup(name: &FileName, file: Option<Digest>) -> What {
    let (root_len, private_stamp) = match name.scope {
        Scope::Host => (None, None),
        Scope::Chroot { root_len } => (Some(root_len), None),
        Scope::Private(stamp) => (None, Some(stamp)),
    };
    What::Lookup { path: escape(&name.bytes), root_len, private_stamp, file }
}
