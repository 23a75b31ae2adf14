//! The real engine, with its commands carried out on the model as the driver does on a machine.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::job::{ModelledJob, UrgentJobs};
use super::kernel::{DiskRead, SharedKernel};
use super::probes::{self, ModelledProbes, WAKE_INTERVAL};
use super::volume;
use crate::config::Policy;
use crate::engine::{Command, Engine, Host, Input, JobId};
use crate::plan::{Holdback, Milestone};
use crate::types::{Action, Event, Pid, Timestamp, VolumeLayout, WatchId};

/// On whose account the daemon reads.
#[derive(Clone, Copy)]
pub enum Beneficiary {
    /// A process, in the launch of this index if in any.
    Process(Option<usize>),
    Anticipation,
}

pub struct ModelledDaemon<'a> {
    kernel: SharedKernel<'a>,
    engine: Engine,
    jobs: BTreeMap<JobId, (ModelledJob<'a>, Beneficiary)>,
    urgent_jobs: UrgentJobs,
    probes: ModelledProbes,
    /// The index of the launch that each process is in.
    launch_of: HashMap<Pid, Option<usize>>,
    /// The count of evictions when the latest job left a watch. All files share one.
    watched_evictions: Option<u64>,
    latest_tick: Timestamp,
    /// When the events since then get their tick.
    next_tick: Option<Timestamp>,
    holdbacks: BTreeSet<Holdback>,
}

impl<'a> ModelledDaemon<'a> {
    pub fn start(policy: Policy, kernel: SharedKernel<'a>, now: Timestamp) -> Self {
        let machine = kernel.lock().machine;
        let replays_boot = machine.is_booting && policy.replays_boot();
        let mut daemon = Self {
            probes: ModelledProbes::new(&policy.config),
            engine: Engine::new(policy, Host { memory_total: machine.memory, ..Host::default() }),
            kernel,
            jobs: BTreeMap::new(),
            urgent_jobs: Arc::default(),
            launch_of: HashMap::default(),
            watched_evictions: None,
            latest_tick: now,
            next_tick: None,
            holdbacks: BTreeSet::new(),
        };
        if replays_boot {
            daemon.tell(Input::Boot, now);
        }
        daemon
    }

    /// Every reason for which a job held back.
    pub fn into_holdbacks(self) -> BTreeSet<Holdback> {
        self.holdbacks
    }

    /// Whether the process's reads are no load to hold back for.
    pub fn is_serving(&self, pid: Pid) -> bool {
        self.probes.is_serving(pid)
    }

    /// Passes on as much of `event` as the probes would report.
    pub fn observe(&mut self, event: Event, launch: Option<usize>) {
        let Event { time, pid, user, .. } = event;
        match event.action {
            Action::Exit => self.launch_of.remove(&pid),
            _ => self.launch_of.insert(pid, launch),
        };
        self.notice_evictions(time);
        for action in self.probes.report(event) {
            let tick = time.max(self.latest_tick + probes::patience(&action));
            self.next_tick = Some(self.next_tick.map_or(tick, |due| due.min(tick)));
            self.tell(Input::Event(Event { time, pid, user, action }), time);
        }
    }

    pub fn notice_evictions(&mut self, now: Timestamp) {
        let evictions = self.kernel.lock().evictions();
        if self.watched_evictions.take_if(|then| *then != evictions).is_some() {
            self.tell(Input::Evicted(WatchId::ANY_FILE), now);
            self.next_tick.get_or_insert(now);
        }
    }

    /// When [`Self::advance`] is due.
    pub fn wakes(&self) -> Option<Timestamp> {
        let deadline = self.engine.next_deadline();
        let deadline = deadline.map(|due| due.max(self.latest_tick + WAKE_INTERVAL));
        let jobs = self.jobs.values().map(|(job, _)| job.wakes());
        jobs.chain(self.next_tick).chain(deadline).min()
    }

    /// Does one thing that is due, and returns the reads that came of it.
    pub fn advance(&mut self, now: Timestamp) -> Option<(Beneficiary, Vec<DiskRead>)> {
        let due = self.jobs.iter_mut().find(|(_, (job, _))| job.wakes() <= now);
        let Some((&id, &mut (ref mut job, beneficiary))) = due else {
            self.latest_tick = now;
            self.next_tick = None;
            self.tell(Input::Tick, now);
            return None;
        };
        self.watched_evictions.get_or_insert_with(|| self.kernel.lock().evictions());
        let was_announced = job.is_announced();
        let report = job.advance(now);
        let reads = self.kernel.lock().take_reads();
        if job.is_announced() && !was_announced {
            self.tell(Input::Reached(id, Milestone::Reading), now);
        }
        self.notice_evictions(now);
        if let Some(report) = report {
            self.jobs.remove(&id);
            self.holdbacks.extend(report.holdbacks.iter().cloned());
            self.tell(Input::Fetched(id, Box::new(report)), now);
            self.next_tick = Some(now);
        }
        Some((beneficiary, reads))
    }

    fn tell(&mut self, input: Input, now: Timestamp) {
        for command in self.engine.handle(input, now) {
            match command {
                Command::Start(id, job) => {
                    let launch = job.owner.process.and_then(|pid| *self.launch_of.get(&pid)?);
                    let beneficiary = if job.manner.is_idle() {
                        Beneficiary::Anticipation
                    } else {
                        Beneficiary::Process(launch)
                    };
                    let job =
                        ModelledJob::new(job, self.kernel.clone(), self.urgent_jobs.clone(), now);
                    self.jobs.insert(id, (job, beneficiary));
                }
                Command::SetHooks(hooks) => self.probes.set_hooks(hooks),
                Command::Watch(pid, watch, _) => self.probes.watch(pid, watch),
                Command::IdentifyVolumes(key, missed) => {
                    for (_, metadata) in missed {
                        let layout = VolumeLayout { uuid: volume::UUID, metadata };
                        self.tell(Input::MissedMetadata(key, layout), now);
                    }
                }
                // The modelled probes report every fault, and hurry for every exec.
                _ => {}
            }
        }
    }
}
