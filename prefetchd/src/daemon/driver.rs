//! The engine, joined to the probes and the fetcher. `run` and `try` share it; it needs no runtime.

use std::fs::File;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use foldhash::HashMap;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::boot::Boot;
use super::image_profile;
use super::process::release_free_memory;
use super::stuck_jobs::StuckJobs;
use crate::config::Policy;
use crate::engine::{Command, Engine, Host, Input, JobId};
use crate::fetch::{Fetcher, Monitor};
use crate::observe::{Maps, Observation, Observer, Repeats};
use crate::plan::{Holdback, Job, JobReport};
use crate::predict::learned::{CHUNK, CachedChunks};
use crate::predict::{Keep, Started};
use crate::sys::mounts::Mounts;
use crate::sys::{clock, cpus, memory, page_cache, pseudo_file};
use crate::types::{
    CacheId, Demand, DeviceNumber, FileId, Hooks, LaunchKey, PageRange, PageSet, PageState,
    Timestamp, VolumeLayout, WatchId,
};

/// Events taken before anything else gets a turn.
const BATCH: usize = 4096;

pub struct Driver {
    engine: Engine,
    observer: Observer,
    fetcher: Fetcher,
    stuck_jobs: StuckJobs,
    answers: UnboundedSender<Input>,
    /// Each inquiry in progress holds a copy.
    inquiries: Arc<()>,
    /// As the engine was last told of them.
    mounts: Arc<Mounts>,
    /// The last turn left events on the ring.
    is_behind: bool,
    /// What the engine has been told of so far.
    dropped: u64,
    suspended: Duration,
    /// Until it has been learned.
    boot: Option<Boot>,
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
        let host = Host {
            memory_total: memory.total,
            page_size: page_cache::page_size(),
            has_page_cache_hooks: observer.has_page_cache_hooks(),
            has_isolated_cpus: cpus::any_is_isolated(pseudo_file::root()),
        };
        let (answers, inputs) = unbounded_channel();
        let driver = Self {
            engine: Engine::new(policy, host),
            fetcher: Fetcher::new(Arc::clone(observer.maps())),
            mounts: Arc::clone(observer.mounts()),
            observer,
            stuck_jobs: StuckJobs::default(),
            answers,
            inquiries: Arc::default(),
            is_behind: false,
            dropped: 0,
            suspended: clock::time_suspended(),
            boot: None,
        };
        Ok((driver, inputs))
    }

    /// Reading can begin before this, but observing cannot.
    pub fn await_probes(&mut self) -> Result<()> {
        self.observer.await_probes()?;
        self.fetcher.read_leases();
        self.tell(Input::ProbesAttached);
        Ok(())
    }

    pub fn begin_boot(&mut self, boot: Boot) {
        self.boot = Some(boot);
        self.tell(Input::Boot);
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

    /// Jobs and inquiries, either of which may hold a file open.
    pub fn work_in_progress(&self) -> usize {
        self.engine.active_jobs() + Arc::strong_count(&self.inquiries) - 1
    }

    /// Jobs that have been given up, and whose threads still wait.
    pub fn stuck_jobs(&self) -> usize {
        self.stuck_jobs.count()
    }

    /// Takes a batch of events, and does whatever else is due.
    pub fn turn(&mut self) {
        let now = clock::now();
        self.count_losses();
        self.notice_suspension();
        for id in self.stuck_jobs.give_up(now) {
            self.tell_at(Input::Fetched(id, Box::new(held_back(Holdback::Stuck))), now);
        }
        self.observer.begin_batch();
        let mut reached = now;
        for _ in 0..BATCH {
            let observation = self.observer.next_observation();
            if self.observer.take_mount_change() {
                self.tell_of_mounts();
            }
            match observation {
                Some(Observation::Event(event)) => {
                    reached = event.time;
                    self.tell(Input::Event(event));
                }
                Some(Observation::Evicted(watch)) => self.tell(Input::Evicted(watch)),
                None => {
                    self.is_behind = false;
                    return self.tell_at(Input::Tick, now);
                }
            }
        }
        // Launches must not time out on events that are still waiting.
        self.tell_at(Input::Tick, reached);
        self.is_behind = true;
    }

    fn tell_of_mounts(&mut self) {
        let now = Arc::clone(self.observer.mounts());
        let before = std::mem::replace(&mut self.mounts, Arc::clone(&now));
        let (added, removed) = (now.without(&before), before.without(&now));
        let points = added.iter().chain(&removed).map(|mount| mount.point.clone());
        self.tell(Input::MountsChanged(points.collect()));
        for overlay in added.into_iter().filter(|mount| mount.is_overlay()) {
            self.tell(Input::ImageMounted(
                overlay.lower_layers().into_iter().map(Vec::from).collect(),
            ));
        }
    }

    fn count_losses(&mut self) {
        let dropped = self.observer.losses().dropped;
        if std::mem::replace(&mut self.dropped, dropped) < dropped {
            self.tell(Input::EventsDropped);
        }
    }

    fn notice_suspension(&mut self) {
        /// Less is only the moment between reading one clock and the other.
        const LEAST: Duration = Duration::from_secs(1);
        let length = clock::time_suspended().saturating_sub(self.suspended);
        if length >= LEAST {
            self.suspended += length;
            self.tell(Input::Suspended(length));
        }
    }

    /// When [`Self::turn`] is due even if nothing happens.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let at_once = self.is_behind.then(Timestamp::default);
        let (look, stuck) = (self.observer.next_look(), self.stuck_jobs.next_deadline());
        [at_once, look, stuck, self.engine.next_deadline()].into_iter().flatten().min()
    }

    pub fn tell(&mut self, input: Input) {
        if let Input::Fetched(id, _) = input {
            self.stuck_jobs.note_end(id);
        }
        self.tell_at(input, clock::now());
    }

    /// The caller forgets what the new settings exclude.
    pub fn reconfigure(&mut self, policy: Policy) {
        if self.engine.policy().config.differs_in_exclusions(&policy.config) {
            self.observer.set_filter(policy.filter.clone());
        }
        self.observer.configure(&policy.config);
        self.tell(Input::Reconfigure(Box::new(policy)));
    }

    /// Forgets the profiles `keys`, and all that fails `keep`.
    pub fn forget(&mut self, keys: &[LaunchKey], keep: &Keep) {
        let commands = self.engine.forget(keys, keep, clock::now());
        commands.into_iter().for_each(|command| self.carry_out(command));
    }

    fn tell_at(&mut self, input: Input, now: Timestamp) {
        for command in self.engine.handle(input, now) {
            self.carry_out(command);
        }
    }

    fn carry_out(&mut self, command: Command) {
        let maps = self.observer.maps();
        match command {
            Command::Start(id, job) => self.start_job(id, job),
            Command::SetHooks(hooks) => {
                self.observer.set_hooks(hooks);
                if hooks == Hooks::Misses {
                    release_free_memory();
                }
            }
            Command::SetWarm(program, is_warm) => self.observer.set_warm(program, is_warm),
            Command::Watch(pid, watch, until) => maps.watch_process(pid, watch, until),
            Command::IdentifyVolumes(key, missed) => self.identify_volumes(key, missed),
            Command::SampleResidency(key, job, ours) => self.sample_residency(key, job, ours),
            Command::SampleWorkingSet(key, job) => self.sample_working_set(key, job),
            Command::ReadImageProfile(started) => self.read_image_profile(*started),
            Command::LearnBoot => self.learn_boot(),
        }
    }

    /// The fetcher finds a process under this one's /proc.
    fn with_local_pid(&self, mut job: Job) -> Job {
        job.owner.process = job.owner.process.and_then(|pid| self.observer.local_pid(pid));
        job
    }

    fn start_job(&mut self, id: JobId, job: Job) {
        let job = self.with_local_pid(job);
        let answers = self.answers.clone();
        // Nobody is listening any more only if the daemon is on its way out.
        let done = move |report| drop(answers.send(Input::Fetched(id, Box::new(report))));
        let answers = self.answers.clone();
        let tell = move |milestone| drop(answers.send(Input::Reached(id, milestone)));
        let mounts = Arc::clone(self.observer.mounts());
        if !self.stuck_jobs.admit(id, &job, clock::now()) {
            done(held_back(Holdback::Stuck));
        } else if let Err(error) = self.fetcher.start(job, mounts, tell, done.clone()) {
            tracing::debug!("cannot start a job: {error}");
            done(held_back(Holdback::Crowded));
        }
    }

    fn sample_residency(&self, key: LaunchKey, job: Job, ours: HashMap<FileId, PageSet>) {
        self.inquire(move |fetcher, mounts, answer| {
            let sampled = fetcher.open_each(&job, mounts, |item, file| {
                let others = file.resident().without(&ours[&item.file]);
                answer(Input::Resident(key, item.file, others));
            });
            sampled.unwrap_or_else(|error| tracing::debug!("cannot sample residency: {error}"));
        });
    }

    fn sample_working_set(&self, key: LaunchKey, job: Job) {
        let job = self.with_local_pid(job);
        self.inquire(move |fetcher, mounts, answer| {
            let sampled = fetcher.open_each(&job, mounts, |item, file| {
                let mut cached = CachedChunks::default();
                for chunk in PageRange::whole(file.size.min(CachedChunks::LONGEST)).pieces(CHUNK) {
                    cached.note(chunk, file.missing(&chunk.into()).bytes());
                }
                answer(Input::CachedChunks(key, item.file, cached));
            });
            sampled.unwrap_or_else(|error| tracing::debug!("cannot sample a working set: {error}"));
        });
    }

    fn read_image_profile(&self, started: Started) {
        let Some(process) = self.observer.local_pid(started.pid) else { return };
        let policy = Arc::clone(self.engine.policy());
        self.inquire(move |_, mounts, answer| {
            let command = (&started.program, started.key.invocation);
            match image_profile::read(process, command, &mounts, &policy) {
                Ok(Some(forecast)) => answer(Input::ImageProfile(started.launch, forecast)),
                Ok(None) => {}
                Err(error) => {
                    let (path, program) = (image_profile::PATH, &started.program);
                    let error = format!("{error:#}");
                    let error: String =
                        error.chars().take(300).flat_map(char::escape_debug).collect();
                    tracing::warn!("{path} in the image of {program} is not used: {error}");
                }
            }
        });
    }

    fn learn_boot(&mut self) {
        let policy = Arc::clone(self.engine.policy());
        if let Some(boot) = self.boot.take().filter(|_| policy.replays_boot() && !policy.is_dry_run)
        {
            self.inquire(move |_, _, _| boot.learn(&policy));
        }
    }

    fn identify_volumes(&self, key: LaunchKey, missed: Vec<(DeviceNumber, PageSet)>) {
        self.inquire(move |fetcher, mounts, answer| {
            for (device, metadata) in missed {
                if let Some(uuid) = fetcher.volume_on(device, &mounts) {
                    answer(Input::MissedMetadata(key, VolumeLayout { uuid, metadata }));
                }
            }
        });
    }

    /// Finds something out for a profile, on a thread because it may block.
    fn inquire(&self, inquiry: impl FnOnce(Fetcher, Arc<Mounts>, &dyn Fn(Input)) + Send + 'static) {
        let fetcher = self.fetcher.clone();
        let mounts = Arc::clone(self.observer.mounts());
        let answers = self.answers.clone();
        let in_progress = Arc::clone(&self.inquiries);
        let work = move || {
            inquiry(fetcher, mounts, &|input| drop(answers.send(input)));
            drop(in_progress);
        };
        // Without a thread the profile does without.
        let _ = std::thread::Builder::new().name("inquiry".to_owned()).spawn(work);
    }
}

fn held_back(reason: Holdback) -> JobReport {
    JobReport { holdbacks: vec![reason], ..JobReport::default() }
}

impl Monitor for Arc<Maps> {
    fn demand(&self, disk: DeviceNumber) -> Option<Demand> {
        Maps::demand(self, disk)
    }

    fn watch_inode(&self, number: Option<u64>) -> WatchId {
        Maps::watch_inode(self, number)
    }

    fn take_new_leases(&self) -> bool {
        Maps::take_new_leases(self)
    }

    fn cache_of(&self, file: &File) -> Option<CacheId> {
        Maps::cache_of(self, file.as_fd())
    }

    fn page_states(&self, cache: CacheId, pages: PageRange) -> Vec<(PageRange, PageState)> {
        Maps::page_states(self, cache, pages)
    }

    fn has_writers(&self, file: &File) -> bool {
        Maps::has_writers(self, file.as_fd())
    }
}
