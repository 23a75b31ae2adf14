//! Admits jobs within their limits, and keeps track of those in progress.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::allowance::Allowances;
use super::cache::Epoch;
use super::message::{Command, JobId};
use crate::plan::{Holdback, Job, JobControl};
use crate::predict::Forecast;
use crate::types::{Bytes, LaunchId, LaunchKey, Pid, Rank, Timestamp, Uid};

const MAX_JOBS: usize = 32;
/// So that one user's launches, however slow their disk, leave room for the others'.
const MAX_JOBS_PER_USER: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Launch { launch: LaunchId, key: LaunchKey, exec: Timestamp },
    Speculation(LaunchId),
    Guess(Pid),
    Anticipation(LaunchKey),
}

impl Purpose {
    pub fn launch(self) -> Option<LaunchId> {
        match self {
            Self::Launch { launch, .. } => Some(launch),
            _ => None,
        }
    }
}

pub struct Running {
    pub purpose: Purpose,
    pub forecast: Arc<Forecast>,
    /// When it began, unless it left part of its forecast to other jobs.
    pub epoch: Option<Epoch>,
    user: Uid,
    control: Arc<JobControl>,
}

#[derive(Default)]
pub struct Jobs {
    running: BTreeMap<JobId, Running>,
    started: u64,
    allowances: Allowances,
}

impl Jobs {
    pub fn len(&self) -> usize {
        self.running.len()
    }

    pub fn count(&self, matches: impl Fn(Purpose) -> bool) -> usize {
        self.running.values().filter(|job| matches(job.purpose)).count()
    }

    pub fn is_serving(&self, launch: LaunchId) -> bool {
        self.count(|purpose| purpose.launch() == Some(launch)) > 0
    }

    /// The forecasts that are being read for launches.
    pub fn launch_forecasts(&self) -> Vec<Arc<Forecast>> {
        let launches = self.running.values().filter(|job| job.purpose.launch().is_some());
        launches.map(|job| Arc::clone(&job.forecast)).collect()
    }

    pub fn purpose(&self, id: JobId) -> Option<Purpose> {
        self.running.get(&id).map(|job| job.purpose)
    }

    pub fn is_reading(&self, forecast: &Arc<Forecast>) -> bool {
        self.running.values().any(|job| Arc::ptr_eq(&job.forecast, forecast))
    }

    pub fn has_room_for(&self, user: Uid) -> bool {
        let own = self.running.values().filter(|job| job.user == user).count();
        self.len() < MAX_JOBS && own < MAX_JOBS_PER_USER
    }

    /// Holds the job to what its user has left of their allowance.
    pub fn admit(
        &mut self,
        purpose: Purpose,
        mut job: Job,
        epoch: Epoch,
        now: Timestamp,
    ) -> Result<Command, Holdback> {
        if !self.has_room_for(job.user) {
            return Err(Holdback::Crowded);
        }
        let per_minute = job.policy.config.prefetch.max_per_user_minute;
        job.budget = job.budget.min(self.allowances.left(job.user, per_minute, now));
        let id = JobId(self.started);
        self.started += 1;
        let running = Running {
            purpose,
            forecast: Arc::clone(&job.forecast),
            epoch: job.under_way.is_empty().then_some(epoch),
            user: job.user,
            control: Arc::clone(&job.control),
        };
        self.running.insert(id, running);
        Ok(Command::Start(id, job))
    }

    pub fn finish(&mut self, id: JobId, read: Bytes, now: Timestamp) -> Option<Running> {
        let job = self.running.remove(&id)?;
        self.allowances.spend(job.user, read, now);
        Some(job)
    }

    pub fn cancel(&self, matches: impl Fn(Purpose) -> bool) {
        self.running
            .values()
            .filter(|job| matches(job.purpose))
            .for_each(|job| job.control.cancel());
    }

    pub fn report_progress(&self, progress_of: impl Fn(LaunchId) -> Option<Rank>) {
        for job in self.running.values() {
            if let Some(progress) = job.purpose.launch().and_then(&progress_of) {
                job.control.set_progress(progress);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::plan::JobKind;
    use crate::testing::forecast_of;

    fn admit(jobs: &mut Jobs, user: u32, now: Timestamp) -> Result<(JobId, Bytes), Holdback> {
        let job = Job::new(JobKind::Guess, forecast_of(&["/a"]), Uid(user), &Arc::default());
        match jobs.admit(Purpose::Guess(Pid(1)), job, Epoch::default(), now)? {
            Command::Start(id, job) => Ok((id, job.budget)),
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn one_users_jobs_leave_room_for_anothers() {
        let mut jobs = Jobs::default();
        let admitted = (0..20).filter(|_| admit(&mut jobs, 1, Timestamp::default()).is_ok());
        assert_eq!(admitted.count(), MAX_JOBS_PER_USER);
        assert!(admit(&mut jobs, 2, Timestamp::default()).is_ok());
    }

    #[test]
    fn what_was_read_for_a_user_comes_off_their_next_budget_for_a_minute() {
        let mut jobs = Jobs::default();
        let start = Timestamp::default();
        let (id, usual) = admit(&mut jobs, 1, start).unwrap();
        jobs.finish(id, Bytes::mib(4000), start);
        assert_eq!(admit(&mut jobs, 1, start).unwrap().1, Bytes::mib(96));
        assert_eq!(admit(&mut jobs, 1, start + Duration::from_secs(60)).unwrap().1, usual);
    }
}
