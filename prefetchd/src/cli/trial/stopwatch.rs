//! Times one run of the command, up to its finish.

use std::ffi::{OsStr, OsString};
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;

use super::activity::Activity;
use super::descendants::Descendants;
use crate::sys::invoker::Invoker;
use crate::sys::own_cgroup::OwnCgroup;

const SAMPLE_EVERY: Duration = Duration::from_millis(10);
/// So long a command must idle to have settled.
const SETTLED_AFTER: Duration = Duration::from_secs(2);
/// So long it must idle, after its work or a long sleep, before it is taken for one that never exits.
const NEVER_EXITS_AFTER: Duration = Duration::from_secs(5);
/// A longer sleep is a way to wait for ever.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
/// So long the first run may take before the user is told what is awaited.
const HINT_AFTER: Duration = Duration::from_secs(30);
/// The shell's exit codes for a command that it cannot run or find.
const NOT_RUNNABLE: [i32; 2] = [126, 127];

/// What stops the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Finish {
    /// The command exits, however long it idles first
    Exit,
    /// The command, and all that it started, have stopped computing and reading
    Settled,
    #[value(skip)]
    Ready,
}

/// What to time.
pub struct Subject {
    pub command: Vec<OsString>,
    /// Whom it runs as, if not root.
    pub user: Option<Invoker>,
    /// A shell command, given just when the finish is [`Finish::Ready`].
    pub ready: Option<OsString>,
    /// `None` until the first run has shown whether the command exits.
    pub finish: Option<Finish>,
    pub timeout: Option<Duration>,
}

impl Subject {
    pub fn name(&self) -> impl std::fmt::Display {
        self.command[0].display()
    }
}

enum Process {
    Command,
    ReadyCheck,
}

struct Exit {
    process: Process,
    status: ExitStatus,
    time: Instant,
}

pub struct Stopwatch<'a> {
    subject: &'a Subject,
    descendants: &'a Descendants,
    activity: Activity<'a>,
    start: Instant,
    reporter: Sender<Exit>,
    exits: Receiver<Exit>,
    has_exited: bool,
    is_checking: bool,
    /// Nothing of the command was left when this check began.
    is_last_check: bool,
}

impl<'a> Stopwatch<'a> {
    /// Starts the command, which gets SIGTERM if the calling thread ends.
    pub fn start(
        subject: &'a Subject,
        descendants: &'a Descendants,
        cgroup: &'a OwnCgroup,
    ) -> Result<Self> {
        let mut command = Command::new(&subject.command[0]);
        command.args(&subject.command[1..]);
        cgroup.enrol(&mut command)?;
        descendants.prepare(&mut command)?;
        let (reporter, exits) = channel();
        let cpu_time = cgroup.cpu_time()?;
        let start = Instant::now();
        let child = command.spawn().with_context(|| {
            format!("cannot run {}: check its name and its path", subject.name())
        })?;
        let stopwatch = Self {
            subject,
            descendants,
            activity: Activity::new(cgroup, start, cpu_time),
            start,
            reporter,
            exits,
            has_exited: false,
            is_checking: false,
            is_last_check: false,
        };
        stopwatch.report_exit(Process::Command, child);
        Ok(stopwatch)
    }

    pub fn await_finish(mut self, is_called_off: &AtomicBool) -> Result<(Finish, Duration)> {
        let mut owes_hint = self.subject.finish.is_none();
        while !is_called_off.load(Relaxed) {
            if owes_hint && self.start.elapsed() > HINT_AFTER {
                owes_hint = false;
                tracing::info!(
                    "{} has neither exited nor settled yet; if it never will, use --ready",
                    self.subject.name()
                );
            }
            let finished = match self.exits.recv_timeout(SAMPLE_EVERY) {
                Ok(exit) => self.note_exit(exit)?,
                Err(_) => self.look()?,
            };
            if let Some(finished) = finished {
                return Ok(finished);
            }
            if let Some(timeout) = self.subject.timeout.filter(|&it| self.start.elapsed() > it) {
                let lack = match self.subject.finish {
                    None => "has neither exited nor settled",
                    Some(Finish::Exit) => "has not exited",
                    Some(Finish::Settled) => "has not settled",
                    Some(Finish::Ready) => "is not ready",
                };
                bail!(
                    "{} {lack} after {}: run it by itself to see why, or raise --timeout",
                    self.subject.name(),
                    humantime::format_duration(timeout)
                );
            }
        }
        bail!("interrupted")
    }

    fn note_exit(&mut self, exit: Exit) -> Result<Option<(Finish, Duration)>> {
        let Exit { process, status, time } = exit;
        let name = self.subject.name();
        let finish = match process {
            Process::Command => {
                ensure!(status.success(), "{name} failed ({status}): run it by itself to see why");
                self.has_exited = true;
                matches!(self.subject.finish, None | Some(Finish::Exit)).then_some(Finish::Exit)
            }
            Process::ReadyCheck if status.success() => Some(Finish::Ready),
            Process::ReadyCheck => {
                ensure!(
                    status.code().is_none_or(|code| !NOT_RUNNABLE.contains(&code)),
                    "the shell cannot run the --ready command ({status}): check its name and its path"
                );
                ensure!(
                    !self.is_last_check,
                    "{name} ended before the --ready command succeeded: run both by themselves to see why"
                );
                self.is_checking = false;
                None
            }
        };
        Ok(finish.map(|finish| (finish, time - self.start)))
    }

    fn look(&mut self) -> Result<Option<(Finish, Duration)>> {
        let is_settled = match self.subject.finish {
            Some(Finish::Exit) => false,
            Some(Finish::Ready) => {
                self.check_readiness()?;
                false
            }
            Some(Finish::Settled) => {
                self.activity.sample()?;
                self.activity.has_idled_for(SETTLED_AFTER)
            }
            None => {
                self.activity.sample()?;
                let activity = &self.activity;
                activity.has_idled_for(NEVER_EXITS_AFTER)
                    && (!activity.has_slept_within(NEVER_EXITS_AFTER)
                        || activity.has_idled_for(LONGEST_SLEEP))
            }
        };
        Ok(is_settled.then(|| (Finish::Settled, self.activity.worked_for())))
    }

    fn check_readiness(&mut self) -> Result<()> {
        let Some(check) = self.subject.ready.as_ref().filter(|_| !self.is_checking) else {
            return Ok(());
        };
        self.is_last_check = self.has_exited && !self.descendants.any_is_alive();
        self.report_exit(Process::ReadyCheck, start_check(check, self.descendants)?);
        self.is_checking = true;
        Ok(())
    }

    /// On a thread of its own, so that the time is exact.
    fn report_exit(&self, process: Process, mut child: Child) {
        let reporter = self.reporter.clone();
        std::thread::spawn(move || {
            // Either can fail only once the run is over.
            if let Ok(status) = child.wait() {
                let _ = reporter.send(Exit { process, status, time: Instant::now() });
            }
        });
    }
}

/// Starts the `--ready` command. It runs outside the cgroup, so that it is not learned.
pub fn start_check(check: &OsStr, descendants: &Descendants) -> Result<Child> {
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(check);
    descendants.prepare(&mut shell)?;
    shell.spawn().context("cannot run /bin/sh for --ready")
}
