//! The part of the *admit* gate that depends on a job's owner: whether there is a place for another
//! job, and how much it may read.
//!
//! A job that finds no place waits here for one, so no source has to try again. Each source bounds
//! its own jobs, which bounds the queue.

mod allowance;
pub mod credit;
mod holdbacks;

use std::collections::{BTreeMap, VecDeque};

pub use self::allowance::PERIOD as ALLOWANCE_PERIOD;
use self::allowance::{Allowances, Payer};
pub use self::holdbacks::Holdbacks;
use super::message::JobId;
use crate::config::Policy;
use crate::plan::{Holdback, Job, JobReport};
use crate::types::{Bytes, LaunchId, LaunchKey, Lru, Timestamp, Uid};

/// Each has up to `[prefetch] threads` threads and a few descriptors. More would only share the
/// same disks.
const MAX_JOBS: usize = 32;
/// So that two users' launches, however slow their disk, leave room for a third's.
const MAX_JOBS_PER_USER: usize = 12;

/// More than a machine has of containers and services.
const MAX_COMMANDS: usize = 1024;

/// What is known of a command from the jobs that have read for its processes.
#[derive(Clone, Copy, Default)]
struct Record {
    read_since_start: Bytes,
    memory_limit: Option<Bytes>,
}

#[derive(Default)]
pub struct Admission {
    /// The engine asks no source for a job until then.
    pub paused_until: Option<Timestamp>,
    pub holdbacks: Holdbacks,
    waiting: VecDeque<Job>,
    running: BTreeMap<JobId, Job>,
    started: u64,
    allowances: Allowances,
    commands: Lru<LaunchKey, Record, MAX_COMMANDS>,
}

impl Admission {
    /// Those that run or wait.
    pub fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.running.values().chain(&self.waiting)
    }

    pub fn jobs_for(&self, launch: LaunchId) -> impl Iterator<Item = &Job> {
        self.jobs().filter(move |job| job.owner.launch == Some(launch))
    }

    pub fn job(&self, id: JobId) -> Option<&Job> {
        self.running.get(&id)
    }

    pub fn is_paused(&self, now: Timestamp) -> bool {
        self.paused_until.is_some_and(|until| until > now)
    }

    /// As the latest job for a process of `command` has found it.
    pub fn memory_limit(&self, command: LaunchKey) -> Option<Bytes> {
        self.commands.peek(&command)?.memory_limit
    }

    /// What `[prefetch] max_per_launch` leaves of its limit for a command, if an operator has set it.
    pub fn left_for(&self, command: LaunchKey, policy: &Policy) -> Bytes {
        let Some(limit) = policy.config.prefetch.max_per_launch.if_set() else {
            return Bytes(u64::MAX);
        };
        let own = self.running.values().filter(|job| command_served(job) == Some(command));
        let reported = self.commands.peek(&command).map_or(Bytes::ZERO, |it| it.read_since_start);
        limit.saturating_sub(reported + own.map(|job| job.control.fetched()).sum())
    }

    pub fn note_start(&mut self, command: LaunchKey) {
        self.commands
            .peek_mut(&command)
            .into_iter()
            .for_each(|it| it.read_since_start = Bytes::ZERO);
    }

    pub fn has_place_for(&self, user: Uid) -> bool {
        let own = self.running.values().filter(|job| job.owner.user == user).count();
        self.running.len() < MAX_JOBS && own < MAX_JOBS_PER_USER
    }

    pub fn submit(&mut self, job: Job, now: Timestamp) {
        if !self.has_place_for(job.owner.user) {
            self.holdbacks.note(Holdback::Crowded, now);
        }
        self.waiting.push_back(job);
    }

    /// Takes a job that was cancelled before it had a place.
    pub fn take_withdrawn(&mut self) -> Option<Job> {
        self.waiting.remove(self.waiting.iter().position(|job| job.control.is_cancelled())?)
    }

    /// Takes the first job that has a place now, and holds it to what its owner has left.
    pub fn take_admitted(&mut self, now: Timestamp) -> Option<(JobId, Job)> {
        let first = self.waiting.iter().position(|job| self.has_place_for(job.owner.user))?;
        let mut job = self.waiting.remove(first)?;
        let id = JobId(self.started);
        self.started += 1;
        if let Some(payer) = Payer::of(&job) {
            let allowance = job.policy.config.prefetch.max_per_user_minute.bytes;
            job.budget =
                job.budget.min(allowance.saturating_sub(self.allowances.taken(payer, now)));
            self.allowances.reserve(id, payer, job.most_bytes());
        }
        self.running.insert(id, job.clone());
        Some((id, job))
    }

    pub fn finish(&mut self, id: JobId, report: &JobReport, now: Timestamp) -> Option<Job> {
        let job = self.running.remove(&id)?;
        let read = if job.policy.is_dry_run {
            Bytes::ZERO
        } else {
            report.fetched_bytes() + report.metadata
        };
        self.allowances.settle(id, read, now);
        // Only a job that has made a plan has looked at the limits.
        if let Some(command) = command_served(&job).filter(|_| report.room.is_some()) {
            let record = self.commands.get_or_insert_mut(command, Record::default);
            record.read_since_start += read;
            record.memory_limit = report.memory_limit;
        }
        for reason in &report.holdbacks {
            if !(job.manner.may_stop_short
                && matches!(reason, Holdback::Budget | Holdback::Busy(_)))
            {
                self.holdbacks.note(reason.clone(), now);
            }
        }
        Some(job)
    }

    pub fn cancel_all(&self) {
        self.jobs().for_each(|job| job.control.cancel());
    }
}

/// The command that `job` reads for, if that is running.
fn command_served(job: &Job) -> Option<LaunchKey> {
    job.owner.process.and(job.owner.command)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use super::*;
    use crate::plan::{Manner, Owner};
    use crate::testing::{forecast_of, job_of};
    use crate::types::Sandbox;

    fn job_for(user: u32) -> Job {
        Job { owner: Owner::user(Uid(user)), ..job_of(forecast_of(&["/a"]), Manner::PLAIN) }
    }

    fn admit(admission: &mut Admission, job: Job, now: Timestamp) -> Option<(JobId, Job)> {
        admission.submit(job, now);
        admission.take_admitted(now)
    }

    #[test]
    fn one_users_jobs_leave_room_for_anothers() {
        let (mut admission, now) = (Admission::default(), Timestamp::default());
        let admitted = (0..20).filter_map(|_| admit(&mut admission, job_for(1), now));
        assert_eq!(admitted.count(), MAX_JOBS_PER_USER);
        assert!(admit(&mut admission, job_for(2), now).is_some());
        admission.finish(JobId(0), &JobReport::default(), now);
        assert!(admission.take_admitted(now).is_some() && admission.take_admitted(now).is_none());
    }

    #[test]
    fn root_has_an_allowance_in_a_container_but_not_on_the_host() {
        let budget = |image| {
            let policy = Policy::new(toml::from_str("prefetch.max_per_user_minute = 0").unwrap());
            let mut job = Job { policy: Arc::new(policy.unwrap()), ..job_for(0) };
            job.owner.sandbox = Some(Arc::new(Sandbox { image, ..Sandbox::default() }));
            admit(&mut Admission::default(), job, Timestamp::default()).unwrap().1.budget
        };
        assert!(budget(Some(1)) == Bytes::ZERO && budget(None) > Bytes::ZERO);
    }

    #[test]
    fn what_was_read_for_a_user_comes_off_their_next_budget_for_a_minute() {
        let (mut admission, now) = (Admission::default(), Timestamp::default());
        let (id, first) = admit(&mut admission, job_for(1), now).unwrap();
        let report = JobReport { metadata: Bytes::mib(4000), ..JobReport::default() };
        admission.finish(id, &report, now);
        assert_eq!(admit(&mut admission, job_for(1), now).unwrap().1.budget, Bytes::mib(96));
        let later = now + Duration::from_secs(60);
        assert_eq!(admit(&mut admission, job_for(1), later).unwrap().1.budget, first.budget);
    }
}
