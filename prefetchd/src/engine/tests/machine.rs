//! A machine that reports what the attached hooks would, and reads nothing.

use std::time::Duration;

use crate::config::Policy;
use crate::engine::{Command, Engine, Host, Input, JobId};
use crate::plan::{Heading, Job, JobReport, Milestone};
use crate::testing::{MadeUpMachine, Observer, file};
use crate::types::{Action, Bytes, Event, FileId, Hooks, PageRange, Pid, Timestamp, WatchId};

/// What a process reads of each file.
pub const USED: PageRange = PageRange { start: 0, end: 256 };
pub const NO_ANTICIPATION: &str = "anticipate.enabled = false";

pub type Machine = MadeUpMachine<Driver>;

/// Holds the engine's commands for a test to look at.
pub struct Driver {
    pub engine: Engine,
    /// Jobs that have been started, and not answered yet.
    pub jobs: Vec<(JobId, Job)>,
    pub commands: Vec<Command>,
    /// The files that the answered jobs have had to open.
    pub opens: usize,
}

fn watch_on(file: FileId) -> WatchId {
    WatchId(file.0 as u32)
}

/// Whether `job` is for the whole forecast of a launch in progress.
pub fn is_replay(job: &Job) -> bool {
    job.heading == Heading::Profile
}

impl Driver {
    fn tell_at(&mut self, input: Input, now: Timestamp) {
        for command in self.engine.handle(input, now) {
            match command {
                Command::Start(id, job) => self.jobs.push((id, job)),
                other => self.commands.push(other),
            }
        }
    }
}

impl Observer for Driver {
    const STEP: Duration = Duration::from_millis(2);

    fn take(&mut self, event: Event) {
        let time = event.time;
        self.tell_at(Input::Event(event), time);
    }
}

impl Machine {
    pub fn new(settings: &str) -> Self {
        let policy = Policy::new(toml::from_str(settings).unwrap()).unwrap();
        let engine = Engine::new(policy, Host::default());
        Self::observed_by(Driver { engine, jobs: Vec::new(), commands: Vec::new(), opens: 0 })
    }

    pub fn tell(&mut self, input: Input) {
        self.observer.tell_at(input, self.now);
    }

    /// Lets time pass, with a tick at each deadline.
    pub fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        self.tell(Input::Tick);
        while let Some(deadline) = self.engine.next_deadline().filter(|&due| due <= end) {
            self.now = self.now.max(deadline);
            self.tell(Input::Tick);
        }
        self.now = end;
    }

    pub fn evict(&mut self, path: &str) {
        self.tell(Input::Evicted(watch_on(file(path).name.id())));
    }

    pub fn mount(&mut self, point: &str) {
        self.tell(Input::MountsChanged(vec![point.into()]));
    }

    pub fn hooks(&self) -> Hooks {
        self.engine.governor().attached()
    }

    pub fn exec(&mut self, parent: Pid, command: &str) -> Pid {
        let pid = self.spawn(parent, command);
        self.tell(Input::Tick);
        pid
    }

    /// Reads a cached file.
    pub fn read(&mut self, pid: Pid, path: &str) {
        if self.hooks() > Hooks::Misses {
            self.open_and_touch(pid, file(path), USED);
        }
    }

    /// Reads a file from the disk.
    pub fn miss(&mut self, pid: Pid, path: &str) {
        self.event(pid, Action::Open(file(path)));
        let is_traced = self.hooks() > Hooks::Misses;
        self.event(
            pid,
            Action::Miss {
                file: file(path).name.id(),
                pages: USED,
                is_traced,
                context: Default::default(),
            },
        );
        self.read(pid, path);
        self.tell(Input::Tick);
    }

    pub fn exit(&mut self, pid: Pid) {
        self.event(pid, Action::Exit);
        self.tell(Input::Tick);
    }

    /// A warm launch that reads one file.
    pub fn run(&mut self, command: &str, path: &str) {
        let pid = self.exec(Pid(1), command);
        self.answer(false);
        self.read(pid, path);
        self.exit(pid);
    }

    /// A cold launch that reads these files, and that no job is in time for.
    pub fn run_cold(&mut self, command: &str, paths: &[impl AsRef<str>]) {
        let pid = self.exec(Pid(1), command);
        paths.iter().for_each(|path| self.miss(pid, path.as_ref()));
        self.exit(pid);
        self.answer(false);
    }

    /// Reports on every job, as having read all of its forecast or found it cached. Returns how
    /// much they read.
    pub fn answer(&mut self, was_cold: bool) -> Bytes {
        let mut read = Bytes::ZERO;
        for (id, job) in std::mem::take(&mut self.jobs) {
            if was_cold {
                self.tell(Input::Reached(id, Milestone::Reading));
            }
            let items =
                || job.likely_items().map(|(_, it)| it).filter(|it| !job.is_known_cached(it));
            let fetched = items().filter(|_| was_cold);
            let fetched = fetched.map(|item| (item.file, item.pages_above(job.threshold.floor)));
            let files = items().filter(|item| !item.ranges.is_empty());
            let watched: Vec<_> = files.map(|item| (item.file, watch_on(item.file))).collect();
            self.opens += watched.len();
            let report = JobReport {
                was_cold,
                is_finished: true,
                found_cached: if was_cold { Vec::new() } else { watched.clone() },
                asked_for: if was_cold { watched } else { Vec::new() },
                room: was_cold.then_some(Host::default().memory_total),
                fetched: fetched.collect(),
                first_read: was_cold.then_some(self.now),
                ..JobReport::default()
            };
            read += report.fetched_bytes();
            self.tell(Input::Fetched(id, Box::new(report)));
        }
        read
    }

    /// Whether a job for a whole launch is to read `path`.
    pub fn is_reading(&self, path: &str) -> bool {
        let jobs =
            self.jobs.iter().filter(|(_, job)| is_replay(job) && !job.control.is_cancelled());
        jobs.flat_map(|(_, job)| job.likely_items()).any(|(_, item)| item.name == file(path).name)
    }

    pub fn latest_outcome(&self) -> String {
        self.engine.ledger().recent().next().unwrap().outcome.to_string()
    }
}
