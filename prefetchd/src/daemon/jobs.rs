//! The jobs in progress: starting them within their limits, and taking their reports.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::engine::{Engine, Message};
use crate::fetch::{Holdback, Job, Leash, Report, Urgency};
use crate::observe::CacheEpoch;
use crate::plan::ledger::Delivery;
use crate::predict::{Forecast, LaunchId, LaunchKey, Rank};
use crate::types::{Pid, Timestamp, Uid};

const MAX_JOBS: usize = 32;
/// So that one user's launches, however slow their disk, leave room for the others'.
const MAX_JOBS_PER_USER: usize = 12;
const MAX_GUESS_JOBS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct JobId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Launch { launch: LaunchId, key: LaunchKey, pid: Pid, exec: Timestamp },
    Guess(Pid),
    Anticipation(LaunchKey),
}

struct Running {
    purpose: Purpose,
    user: Uid,
    forecast: Arc<Forecast>,
    /// When it began, unless it left part of its forecast to other jobs.
    epoch: Option<CacheEpoch>,
    leash: Arc<Leash>,
}

#[derive(Default)]
pub struct Jobs {
    running: BTreeMap<JobId, Running>,
    started: u64,
}

impl Jobs {
    pub fn len(&self) -> usize {
        self.running.len()
    }

    pub fn count(&self, matches: impl Fn(Purpose) -> bool) -> usize {
        self.running.values().filter(|job| matches(job.purpose)).count()
    }

    pub fn is_serving(&self, id: LaunchId) -> bool {
        self.count(|purpose| matches!(purpose, Purpose::Launch { launch, .. } if launch == id)) > 0
    }

    pub fn cancel(&self, matches: impl Fn(Purpose) -> bool) {
        self.running.values().filter(|job| matches(job.purpose)).for_each(|job| job.leash.cancel());
    }

    pub fn report_progress(&self, progress: impl Fn(LaunchId) -> Option<Rank>) {
        for job in self.running.values() {
            if let Purpose::Launch { launch, .. } = job.purpose {
                job.leash.set_progress(progress(launch).unwrap_or_default());
            }
        }
    }

    fn launches(&self) -> impl Iterator<Item = (Timestamp, &Running)> {
        self.running.values().filter_map(|job| match job.purpose {
            Purpose::Launch { exec, .. } => Some((exec, job)),
            _ => None,
        })
    }
}

impl Engine {
    /// A job with what all have in common, for the caller to adjust.
    pub(super) fn new_job(&self, urgency: Urgency, forecast: Arc<Forecast>, user: Uid) -> Job {
        let prefetch = &self.policy.config.prefetch;
        let allowance = self.allowances.left(user, prefetch.max_per_user_minute, Timestamp::now());
        Job {
            urgency,
            forecast,
            under_way: Vec::new(),
            process: None,
            may_survey: false,
            owns_the_load: false,
            spares_the_cache: false,
            threshold: self.threshold(),
            budget: prefetch.max_per_launch.min(allowance),
            mounts: Arc::clone(self.observer.mounts()),
            policy: Arc::clone(&self.policy),
            leash: Arc::default(),
        }
    }

    /// Returns whether there was room for it.
    pub(super) fn start_job(&mut self, purpose: Purpose, user: Uid, job: Job) -> bool {
        let own = self.jobs.running.values().filter(|job| job.user == user).count();
        let (id, sender) = (JobId(self.jobs.started), self.sender.clone());
        let epoch = job.under_way.is_empty().then(|| self.observer.watch_cache());
        let running = Running {
            purpose,
            user,
            forecast: Arc::clone(&job.forecast),
            epoch,
            leash: Arc::clone(&job.leash),
        };
        // Nobody is listening any more only if the daemon is on its way out.
        let done = move |report| drop(sender.send(Message::Fetched(id, report)));
        if self.jobs.len() >= MAX_JOBS
            || own >= MAX_JOBS_PER_USER
            || self.fetcher.start(job, done).is_err()
        {
            self.note_holdback(Holdback::Crowded);
            return false;
        }
        self.jobs.started += 1;
        self.jobs.running.insert(id, running);
        self.exempt_served_launches();
        true
    }

    pub(super) fn finish_job(&mut self, id: JobId, mut report: Report) {
        let Some(job) = self.jobs.running.remove(&id) else { return };
        self.exempt_served_launches();
        report.holdbacks.iter().for_each(|holdback| self.note_holdback(holdback.clone()));
        if let Some(epoch) = job.epoch.filter(|_| report.is_complete() && !report.was_cold) {
            self.served.note_warm(&job.forecast, epoch);
        }
        let outcome = self.describe(&report);
        tracing::debug!(
            "{:?}: {outcome}, {} of metadata, in {:?}",
            job.purpose,
            report.metadata,
            report.elapsed
        );

        // During a launch the program waits for the job too.
        let waited = if matches!(job.purpose, Purpose::Launch { .. }) {
            report.elapsed
        } else {
            Duration::ZERO
        };
        let mut delivery = Delivery::default();
        if !self.policy.is_dry_run {
            delivery.pages = std::mem::take(&mut report.fetched);
            (delivery.metadata, delivery.wait_avoided) =
                (report.metadata, report.serial_time.saturating_sub(waited));
        }
        self.allowances.spend(job.user, delivery.bytes(), Timestamp::now());
        if let (Purpose::Launch { key, .. } | Purpose::Anticipation(key), Some(layout)) =
            (job.purpose, report.layout.take())
        {
            self.predictor.adopt_layout(key, layout);
        }
        match job.purpose {
            Purpose::Launch { launch, key, pid, exec } => {
                if let Some(first_read) = report.first_read {
                    self.ledger.note_delay(first_read - exec);
                } else if report.is_complete() {
                    self.launch_is_warm(launch, key, pid);
                }
                if !report.is_complete() {
                    self.served.drop_plan(launch);
                }
                self.ledger.deliver(launch, delivery, outcome);
            }
            Purpose::Guess(_) => self.ledger.deliver_guesses(&delivery),
            Purpose::Anticipation(key) => self.anticipated(key, &report, delivery),
        }
    }

    fn describe(&self, report: &Report) -> String {
        let mut outcome = match report.fetched_bytes() {
            bytes if bytes.0 > 0 && self.policy.is_dry_run => {
                format!("would have prefetched {bytes}")
            }
            bytes if bytes.0 > 0 => format!("prefetched {bytes}"),
            _ if report.is_complete() => "already cached".to_owned(),
            _ => "nothing read".to_owned(),
        };
        let reasons = report.holdbacks.iter().map(ToString::to_string);
        for reason in reasons.chain((!report.is_finished).then(|| "stopped early".to_owned())) {
            outcome = format!("{outcome}; {reason}");
        }
        outcome
    }

    fn exempt_served_launches(&self) {
        self.observer.gauges().set_serving_since(self.jobs.launches().map(|(exec, _)| exec).min());
    }

    /// Reads what the sequence model expects after the latest open of `pid`.
    pub(super) fn guess_for(&mut self, pid: Pid) {
        if self.paused_until().is_some()
            || self.jobs.count(|purpose| matches!(purpose, Purpose::Guess(_))) >= MAX_GUESS_JOBS
        {
            return;
        }
        let Some((user, forecast)) =
            self.predictor.guess_pages(pid, self.policy.config.prefetch.reach)
        else {
            return;
        };
        let now = Timestamp::now();
        forecast.items().iter().for_each(|item| self.ledger.expect(item.file, now));
        let job = Job {
            under_way: self.jobs.launches().map(|(_, job)| Arc::clone(&job.forecast)).collect(),
            process: self.observer.local_pid(pid),
            ..self.new_job(Urgency::Guess, Arc::new(forecast), user)
        };
        self.start_job(Purpose::Guess(pid), user, job);
    }
}
