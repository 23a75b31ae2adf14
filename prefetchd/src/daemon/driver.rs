//! The engine, joined to the probes and the fetcher. `run` and `try` share it; it needs no runtime.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use foldhash::HashMap;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::config::Policy;
use crate::engine::{Command, Engine, Input, JobId};
use crate::fetch::{Fetcher, JobControl, Monitor};
use crate::observe::{self, Maps, Observation, Observer, Repeats};
use crate::plan::{Holdback, Job, JobReport};
use crate::predict::Keep;
use crate::sys::{clock, memory, pseudo_file};
use crate::types::{Demand, DeviceNumber, FileName, LaunchKey, PageSet, Timestamp};

/// Events taken before anything else gets a turn.
const BATCH: usize = 4096;

pub struct Driver {
    engine: Engine,
    observer: Observer,
    fetcher: Fetcher,
    jobs: HashMap<JobId, Arc<JobControl>>,
    answers: UnboundedSender<Input>,
    /// When to look at the ring again without being woken.
    linger_until: Option<Timestamp>,
}

impl Driver {
    /// The caller awaits the probes, and passes each input from the receiver to [`Self::tell`].
    pub fn start(
        policy: Policy,
        cgroup: Option<&Path>,
    ) -> Result<(Self, UnboundedReceiver<Input>)> {
        let observer = Observer::start(&policy.config, cgroup, Repeats::Skip)?;
        let memory =
            memory::machine(pseudo_file::root()).context("cannot size memory: mount /proc")?;
        let (answers, inputs) = unbounded_channel();
        let driver = Self {
            engine: Engine::new(policy, memory.total),
            fetcher: Fetcher::new(Arc::clone(observer.maps())),
            observer,
            jobs: HashMap::default(),
            answers,
            linger_until: None,
        };
        Ok((driver, inputs))
    }

    /// Reading can begin before this, but observing cannot.
    pub fn await_probes(&mut self) -> Result<()> {
        self.observer.await_probes()?;
        self.fetcher.read_leases();
        // Any so far went unseen.
        self.tell(Input::Evicted);
        Ok(())
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn observer(&self) -> &Observer {
        &self.observer
    }

    pub fn fetcher(&self) -> &Fetcher {
        &self.fetcher
    }

    /// Takes a batch of events, and does whatever else is due.
    pub fn turn(&mut self) {
        let now = clock::now();
        let records_before = self.observer.records();
        self.observer.begin_batch();
        let mut reached = now;
        for _ in 0..BATCH {
            let observation = self.observer.next_observation();
            if self.observer.take_mount_change() {
                self.tell(Input::MountsChanged);
            }
            match observation {
                Some(Observation::Event(event)) => {
                    reached = event.time;
                    self.tell(Input::Event(event));
                }
                Some(Observation::Evicted) => self.tell(Input::Evicted),
                None => {
                    self.tell_at(Input::Tick, now);
                    if self.observer.records() > records_before {
                        self.linger_until = Some(clock::now() + observe::LINGER);
                    }
                    self.linger_until.take_if(|until| *until <= now);
                    return;
                }
            }
        }
        // Launches must not time out on events that are still waiting.
        self.tell_at(Input::Tick, reached);
        self.linger_until = Some(now);
    }

    /// When [`Self::turn`] is due even if nothing happens.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        [self.linger_until, self.engine.next_deadline()].into_iter().flatten().min()
    }

    pub fn tell(&mut self, input: Input) {
        self.tell_at(input, clock::now());
    }

    /// The caller forgets what the new settings exclude.
    pub fn reconfigure(&mut self, policy: Policy) {
        if self.engine.policy().config.differs_in_exclusions(&policy.config) {
            self.observer.set_filter(policy.filter.clone());
        }
        self.observer.maps().set_trace_window(policy.config.learn.window);
        self.tell(Input::Reconfigure(Box::new(policy)));
    }

    /// Forgets the profiles `keys`, and all that fails `keep`.
    pub fn forget(&mut self, keys: &[LaunchKey], keep: &Keep) {
        let commands = self.engine.forget(keys, keep, clock::now());
        commands.into_iter().for_each(|command| self.carry_out(command));
    }

    fn tell_at(&mut self, input: Input, now: Timestamp) {
        if let Input::Fetched(id, _) = &input {
            self.jobs.remove(id);
        }
        for command in self.engine.handle(input, now) {
            self.carry_out(command);
        }
    }

    fn carry_out(&mut self, command: Command) {
        let maps = self.observer.maps();
        match command {
            Command::Start(id, job) => self.start_job(id, job),
            Command::Cancel(id) => self.jobs.get(&id).into_iter().for_each(|job| job.cancel()),
            Command::Progress(id, progress) => {
                self.jobs.get(&id).into_iter().for_each(|job| job.set_progress(progress));
            }
            Command::WatchEvictions => maps.watch_evictions(),
            Command::ServeSince(exec) => maps.set_serving_since(exec),
            Command::StopTracing(pid) => maps.stop_tracing(pid),
            Command::SampleResidency(key, files) => self.sample_residency(key, files),
        }
    }

    fn start_job(&mut self, id: JobId, job: Job) {
        let job = Job { process: job.process.and_then(|pid| self.observer.local_pid(pid)), ..job };
        let answers = self.answers.clone();
        // Nobody is listening any more only if the daemon is on its way out.
        let done = move |report| drop(answers.send(Input::Fetched(id, report)));
        match self.fetcher.start(job, Arc::clone(self.observer.mounts()), done.clone()) {
            Ok(control) => drop(self.jobs.insert(id, control)),
            Err(error) => {
                tracing::debug!("cannot start a job: {error}");
                done(JobReport { holdbacks: vec![Holdback::Crowded], ..JobReport::default() });
            }
        }
    }

    fn sample_residency(&self, key: LaunchKey, files: Vec<(FileName, PageSet)>) {
        let fetcher = self.fetcher.clone();
        let mounts = Arc::clone(self.observer.mounts());
        let answers = self.answers.clone();
        let sample = move || {
            let names: Vec<_> = files.iter().map(|(name, _)| name.clone()).collect();
            let ours: HashMap<_, _> = files.into_iter().collect();
            fetcher.open_each(mounts, &names, |name, file| {
                let pages = file.resident().without(&ours[name]);
                let _ = answers.send(Input::Resident(key, name.id(), pages));
            })
        };
        // Without a thread the profile keeps the misses alone.
        let _ = std::thread::Builder::new().name("residency".to_owned()).spawn(sample);
    }
}

impl Monitor for Arc<Maps> {
    fn demand(&self, disk: DeviceNumber) -> Option<Demand> {
        Maps::demand(self, disk)
    }

    fn take_new_leases(&self) -> bool {
        Maps::take_new_leases(self)
    }
}
