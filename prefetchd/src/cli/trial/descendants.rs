//! Starts processes so that they, and all that they start, can be found and ended.
//!
//! A cgroup is not enough: a snap or a flatpak moves itself to another. But no process can leave
//! the tree under a subreaper.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::{Pid, getpid, getsid, setsid};

use super::tasks::{State, Task};
use crate::sys::invoker::Invoker;

/// Between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(5);
/// Only a process that is stuck in the kernel outlasts SIGKILL.
const PATIENCE_AFTER_KILL: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(10);

pub struct Descendants {
    invoker: Option<Invoker>,
    session: Pid,
    /// The children of a shell that replaced itself with this process.
    inherited: Vec<Pid>,
}

impl Descendants {
    pub fn adopt(invoker: Option<Invoker>) -> Result<Self> {
        prctl::set_child_subreaper(true)?;
        let children = Task::processes().into_iter().filter(|task| task.parent == getpid());
        Ok(Self {
            invoker,
            session: getsid(None)?,
            inherited: children.map(|task| task.id).collect(),
        })
    }

    /// Makes `command` run as the invoker, with no input or output and no signal blocked.
    pub fn prepare(&self, command: &mut Command) -> Result<()> {
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        if let Some(invoker) = &self.invoker {
            invoker.assume(command)?;
        }
        let detach = || -> io::Result<()> {
            // Or a script that signals its process group on the way out would end the trial.
            setsid()?;
            // All that can be done about a SIGKILL to the trial.
            prctl::set_pdeathsig(Signal::SIGTERM)?;
            Ok(SigSet::empty().thread_set_mask()?)
        };
        // SAFETY: between fork and exec this makes three system calls, and allocates nothing.
        unsafe { command.pre_exec(detach) };
        Ok(())
    }

    /// Zombies included.
    pub fn list(&self) -> Vec<Task> {
        let mut rest = Task::processes();
        // The fetcher's own processes stay in this session.
        rest.retain(|task| task.session != self.session && !self.inherited.contains(&task.id));
        let mut found = Vec::new();
        let mut parents = vec![getpid()];
        while let Some(parent) = parents.pop() {
            for child in rest.extract_if(.., |task| task.parent == parent) {
                parents.push(child.id);
                found.push(child);
            }
        }
        found
    }

    pub fn any_is_alive(&self) -> bool {
        self.list().iter().any(|task| task.state != State::Zombie)
    }

    /// Asks them all to end, and kills those that have not after a while, or once `is_urgent`.
    pub fn end(&self, mut is_urgent: impl FnMut() -> bool) {
        let start = Instant::now();
        let mut left = self.list();
        send(Signal::SIGTERM, &left);
        send(Signal::SIGCONT, &left);
        let mut is_killing = false;
        while !left.is_empty() {
            if start.elapsed() > GRACE + PATIENCE_AFTER_KILL {
                tracing::warn!("process {} is stuck in the kernel, and is left", left[0].id);
                return;
            }
            is_killing = is_killing || start.elapsed() > GRACE || is_urgent();
            if is_killing {
                send(Signal::SIGKILL, &left);
            }
            for child in left.iter().filter(|task| task.parent == getpid()) {
                // The thread that waits for it may come first.
                let _ = waitpid(child.id, Some(WaitPidFlag::WNOHANG));
            }
            std::thread::sleep(POLL);
            left = self.list();
        }
    }
}

fn send(signal: Signal, processes: &[Task]) {
    for process in processes {
        // It may have exited meanwhile.
        let _ = kill(process.id, signal);
    }
}
