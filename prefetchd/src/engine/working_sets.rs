//! Brings a service's working set back when it starts, and looks now and then at what stays cached.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::allowance;
use super::jobs::{JobHandle, Jobs};
use super::message::{Command, JobId};
use crate::plan::{Holdback, Job, JobKind, JobReport};
use crate::predict::Predictor;
use crate::types::{Bytes, LaunchKey, Pid, Timestamp};

/// The time from a miss in a working set to the look at what is cached of it. One look serves all
/// the misses meanwhile, and a service that does not miss costs nothing.
const LOOK_AFTER: Duration = Duration::from_secs(60);
/// A job can be cancelled, its memory is checked and its bytes are counted, for this much at a time.
const PART: Bytes = Bytes::mib(512);
/// More would only share the same disks, and take the place of launches' jobs.
const MAX_JOBS: usize = 4;

/// A working set on its way into the cache.
struct Restoration {
    /// How much of it has been read or found cached, from its hottest end.
    done: Bytes,
    /// What memory had room for at first. Later, the set's own pages would count as room.
    room: Option<Bytes>,
    job: Option<JobHandle>,
    not_before: Timestamp,
}

#[derive(Default)]
pub struct WorkingSets {
    restorations: BTreeMap<LaunchKey, Restoration>,
    looks: BTreeMap<LaunchKey, Timestamp>,
}

impl WorkingSets {
    pub fn serves(&self, command: LaunchKey) -> bool {
        self.restorations.contains_key(&command)
    }

    pub fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let waiting = self.restorations.values().map(|it| it.not_before).filter(|&it| it > now);
        waiting.chain(self.looks.values().copied()).min()
    }

    pub fn restore(&mut self, command: LaunchKey, now: Timestamp) {
        let new = Restoration { done: Bytes::ZERO, room: None, job: None, not_before: now };
        self.restorations.entry(command).or_insert(new);
    }

    pub fn note_miss(&mut self, command: LaunchKey, now: Timestamp) {
        self.looks.entry(command).or_insert(now + LOOK_AFTER);
    }

    /// Starts the jobs that are due, and returns the processes that are served or cease to be.
    /// `left_for` says how much a command may still have read for it, or `None` if it must wait.
    pub fn tick(
        &mut self,
        predictor: &Predictor,
        jobs: &mut Jobs,
        left_for: impl Fn(LaunchKey) -> Option<Bytes>,
        now: Timestamp,
    ) -> Vec<Pid> {
        let mut changed = Vec::new();
        self.restorations.retain(|&command, restoration| {
            let mut processes = predictor.live().processes_running(command);
            let Some(pid) = processes.next().filter(|_| !jobs.is_paused(now)) else { return false };
            let may_start = restoration.job.is_none()
                && restoration.not_before <= now
                && jobs.count(JobKind::WorkingSet) < MAX_JOBS
                && jobs.has_room_for(command.user);
            let Some(left) = may_start.then(|| left_for(command)).flatten() else { return true };
            changed.extend(processes.chain([pid]));
            let job = restoration.next_job(predictor, command, pid, left, jobs);
            restoration.job = job.and_then(|job| jobs.start(job, None, now).ok());
            restoration.job.is_some()
        });
        changed
    }

    /// The looks that are due. Once a service has stopped, what is cached says nothing of it.
    pub fn take_looks(
        &mut self,
        predictor: &Predictor,
        jobs: &Jobs,
        now: Timestamp,
    ) -> Vec<Command> {
        let looks = self.looks.extract_if(.., |_, due| *due <= now).filter_map(|(command, _)| {
            let pid = predictor.live().processes_running(command).next()?;
            let job = job_for(predictor, command, pid, Bytes::ZERO..Bytes(u64::MAX), jobs)?;
            Some(Command::SampleWorkingSet(command, job))
        });
        looks.collect()
    }

    pub fn finish_job(&mut self, id: JobId, report: &JobReport, now: Timestamp) {
        for restoration in self.restorations.values_mut() {
            let Some(job) = restoration.job.take_if(|job| job.id == id) else { continue };
            restoration.room = restoration.room.or(report.room.map(|it| it + restoration.done));
            restoration.done += job.budget;
            match report.holdbacks[..] {
                [] if report.is_finished => {}
                [Holdback::Budget] => restoration.not_before = now + allowance::PERIOD,
                _ => restoration.room = Some(Bytes::ZERO),
            }
        }
    }
}

impl Restoration {
    fn next_job(
        &self,
        predictor: &Predictor,
        command: LaunchKey,
        pid: Pid,
        left: Bytes,
        jobs: &Jobs,
    ) -> Option<Job> {
        let budget =
            self.room.map_or(PART, |room| room.saturating_sub(self.done)).min(PART).min(left);
        let job = job_for(predictor, command, pid, self.done..self.done + budget, jobs)?;
        Some(Job { budget, ..job })
    }
}

/// `part` counts from the hottest end. `None` if that holds nothing.
fn job_for(
    predictor: &Predictor,
    command: LaunchKey,
    pid: Pid,
    part: std::ops::Range<Bytes>,
    jobs: &Jobs,
) -> Option<Job> {
    let forecast = predictor.learned().working_set(command, part)?;
    let job = Job::new(JobKind::WorkingSet, Arc::new(forecast), command.user, &jobs.policy);
    let sandbox = predictor.live().process(pid)?.sandbox.clone();
    Some(Job { process: Some(pid), command: Some(command), sandbox, ..job })
}
