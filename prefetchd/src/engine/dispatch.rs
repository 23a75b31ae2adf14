//! Takes each input to the parts that it concerns, and collects their commands.

use std::sync::Arc;
use std::time::Duration;

use super::anticipation::Anticipation;
use super::cache::CacheState;
use super::guesses::{self, Guesses};
use super::holdbacks::Holdbacks;
use super::jobs::{Jobs, Purpose};
use super::ledger::{Delivery, Ledger, Outcome};
use super::message::{Command, Input, JobId};
use super::serving::Serving;
use crate::config::{ModelKind, Policy};
use crate::plan::threshold::Threshold;
use crate::plan::{Holdback, Job, JobReport, Urgency, select};
use crate::predict::{Ended, Keep, Learned, Notice, Predictor, Started};
use crate::types::{Action, Bytes, Event, LaunchId, LaunchKey, Pid, Probability, Timestamp};

pub struct Engine {
    policy: Arc<Policy>,
    memory_total: Bytes,
    predictor: Predictor,
    cache: CacheState,
    jobs: Jobs,
    serving: Serving,
    guesses: Guesses,
    anticipation: Anticipation,
    ledger: Ledger,
    holdbacks: Holdbacks,
    paused_until: Option<Timestamp>,
    /// The time of the input in hand, and what has followed from it so far.
    now: Timestamp,
    commands: Vec<Command>,
}

impl Engine {
    pub fn new(policy: Policy, memory_total: Bytes) -> Self {
        Self {
            predictor: Predictor::new(&policy.config),
            policy: Arc::new(policy),
            memory_total,
            cache: CacheState::default(),
            jobs: Jobs::default(),
            serving: Serving::default(),
            guesses: Guesses::default(),
            anticipation: Anticipation::default(),
            ledger: Ledger::default(),
            holdbacks: Holdbacks::default(),
            paused_until: None,
            now: Timestamp::default(),
            commands: Vec::new(),
        }
    }

    pub fn handle(&mut self, input: Input, now: Timestamp) -> Vec<Command> {
        self.now = now;
        match input {
            Input::Event(event) => self.observe(&event),
            Input::Tick => self.tick(),
            Input::Evicted => self.cache.note_eviction(),
            Input::MountsChanged => self.cache.note_mount_change(),
            Input::Fetched(job, report) => self.finish_job(job, report),
            Input::Resident(key, file, pages) => {
                self.predictor.learned_mut().adopt_residency(key, file, &pages);
            }
            Input::Boot => self.predictor.begin_boot(now),
            Input::Pause(duration) => {
                self.paused_until = Some(now + duration.unwrap_or(Duration::MAX));
                self.jobs.cancel(|_| true, &mut self.commands);
            }
            Input::Resume => {
                self.paused_until = None;
                self.anticipation.reconsider(now);
            }
            Input::Reconfigure(policy) => self.reconfigure(*policy),
            Input::Merge(snapshot) => {
                self.predictor.learned_mut().merge(*snapshot, now);
                self.anticipation.reconsider(now);
            }
            Input::EndLaunches => self.predictor.end_all_launches(),
        }
        self.act_on_notices();
        std::mem::take(&mut self.commands)
    }

    /// Forgets the profiles `keys`, and all that fails `keep`.
    pub fn forget(&mut self, keys: &[LaunchKey], keep: &Keep, now: Timestamp) -> Vec<Command> {
        self.now = now;
        let revision = self.learned().revision();
        self.predictor.forget(keys, keep);
        if self.learned().revision() != revision {
            self.jobs.cancel(|_| true, &mut self.commands);
            self.act_on_notices();
            self.ledger.forget_names();
            self.anticipation = Anticipation::default();
        }
        std::mem::take(&mut self.commands)
    }

    /// When a tick is due even if nothing happens.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        [self.predictor.next_deadline(), self.anticipation.due()].into_iter().flatten().min()
    }

    pub fn policy(&self) -> &Arc<Policy> {
        &self.policy
    }

    pub fn learned(&self) -> &Learned {
        self.predictor.learned()
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    pub fn guesses(&self) -> &Guesses {
        &self.guesses
    }

    pub fn anticipation(&self) -> &Anticipation {
        &self.anticipation
    }

    pub fn holdbacks(&self) -> &Holdbacks {
        &self.holdbacks
    }

    pub fn active_jobs(&self) -> usize {
        self.jobs.len()
    }

    pub fn is_paused(&self, now: Timestamp) -> bool {
        self.paused_until.is_some_and(|until| until > now)
    }

    pub fn threshold(&self) -> Threshold {
        let prefetch = &self.policy.config.prefetch;
        // The page cache can grow to about the size of memory.
        let eviction_cost = match prefetch.count_evictions {
            true => self.ledger.hits().eviction_cost(self.memory_total.pages().into()),
            false => Probability::NEVER,
        };
        Threshold { floor: prefetch.min_chance, eviction_cost }
    }

    fn observe(&mut self, event: &Event) {
        match &event.action {
            Action::Open(file) | Action::Exec { executable: file, .. } => {
                self.guesses.note_open(event.pid, file.name.id());
            }
            Action::Exit => {
                self.jobs
                    .cancel(|purpose| purpose == Purpose::Guess(event.pid), &mut self.commands);
            }
            _ => {}
        }
        self.predictor.observe(event);
    }

    fn tick(&mut self) {
        self.predictor.advance(self.now);
        self.act_on_notices();
        self.jobs.report_progress(|launch| self.predictor.progress(launch), &mut self.commands);
        for pid in self.guesses.take_openers() {
            self.guess_for(pid);
        }
        self.guesses.expire(self.now);
        let forecast_of = |boot: &Started| self.predictor.learned_mut().forecast(boot.key);
        if let Some(boot) = self.serving.boot_to_replay(self.cache.epoch(), &self.jobs, forecast_of)
        {
            // If there is no job for it, the ledger has heard why already.
            self.serve(&boot);
        }
        self.anticipate();
    }

    /// The caller forgets what the new settings exclude.
    fn reconfigure(&mut self, policy: Policy) {
        if self.policy.config.differs_in_exclusions(&policy.config) {
            self.jobs.cancel(|_| true, &mut self.commands);
        }
        self.predictor.learned_mut().reconfigure(&policy.config);
        self.policy = Arc::new(policy);
        self.cache.forget_warm();
        self.anticipation.reconsider(self.now);
    }

    fn act_on_notices(&mut self) {
        for notice in self.predictor.take_notices() {
            match notice {
                Notice::Started(started) => self.launch_started(&started),
                Notice::Diverged(launch) => self.stop_serving(launch),
                Notice::Ended(ended) => self.launch_ended(ended),
            }
        }
    }

    fn launch_started(&mut self, started: &Started) {
        self.ledger.start(started);
        self.anticipation.await_lull(started.time);
        self.serving.note_start(started, self.cache.epoch());
        let outcome = self.serve(started);
        if outcome != Outcome::Prefetching {
            self.ledger.deliver(started.launch, Delivery::default(), outcome);
        }
    }

    /// Starts a job for the launch, or says why there is none.
    fn serve(&mut self, started: &Started) -> Outcome {
        let &Started { launch, key, pid, time, .. } = started;
        let Some(forecast) = &started.forecast else { return Outcome::Learning };
        if self.is_paused(self.now) {
            return Outcome::Paused;
        }
        let epoch = self.cache.watch(&mut self.commands);
        let is_warm = self.cache.is_warm(forecast);
        if is_warm {
            self.launch_is_warm(launch, key, pid);
        } else {
            let job = self.serving.job(started, forecast, epoch, &self.jobs, &self.policy);
            if let Err(reason) =
                self.start_job(Purpose::Launch { launch, key, pid, exec: time }, job)
            {
                return Outcome::Refused(reason);
            }
        }
        let size = forecast.bytes_above(self.policy.config.prefetch.min_chance);
        if select::will_stay_cached(size.0, self.memory_total.0) {
            self.predictor.rely_on(launch);
        }
        self.serving.note_served(launch, Arc::clone(forecast), epoch);
        if is_warm { Outcome::Cached } else { Outcome::Prefetching }
    }

    fn launch_is_warm(&mut self, launch: LaunchId, key: LaunchKey, pid: Pid) {
        // Only tracing can tell whether anticipated pages were used.
        if !self.anticipation.has_read_for(key) && self.predictor.stop_tracing(launch) {
            self.commands.push(Command::StopTracing(pid));
        }
    }

    fn stop_serving(&mut self, launch: LaunchId) {
        self.jobs.cancel(|purpose| purpose.launch() == Some(launch), &mut self.commands);
        self.serving.note_unserved(launch);
    }

    fn launch_ended(&mut self, ended: Ended) {
        self.stop_serving(ended.launch);
        self.serving.note_end(ended.launch);
        self.anticipation.note_launch(ended.key, self.now);
        if !ended.unseen.is_empty() {
            // Where faults go unreported, what is cached of a mapped file stands for what was used
            // of it, less what the daemon put there.
            let files = ended.unseen.iter().map(|name| {
                let ours = self.ledger.delivered(ended.launch, name.id());
                (name.clone(), ours.cloned().unwrap_or_default())
            });
            self.commands.push(Command::SampleResidency(ended.key, files.collect()));
        }
        self.ledger.end(ended);
    }

    fn guess_for(&mut self, pid: Pid) {
        let running = self.jobs.count(|purpose| matches!(purpose, Purpose::Guess(_)));
        if self.is_paused(self.now) || running >= guesses::MAX_JOBS {
            return;
        }
        let reach = self.policy.config.prefetch.reach;
        let Some((user, forecast)) = self.predictor.guess_pages(pid, reach) else { return };
        self.guesses.expect(&forecast, self.now);
        let job = Job {
            under_way: self.jobs.launch_forecasts(),
            process: Some(pid),
            ..Job::new(Urgency::Guess, Arc::new(forecast), user, &self.policy)
        };
        // A refusal shows among the holdbacks, and the guess is not worth a second try.
        let _ = self.start_job(Purpose::Guess(pid), job);
    }

    fn anticipate(&mut self) {
        let Policy { config, is_dry_run, .. } = &*self.policy;
        if !config.anticipate.enabled || config.model.kind == ModelKind::None || *is_dry_run {
            self.anticipation = Anticipation::default();
            return;
        }
        let now = self.now;
        let is_due = self.anticipation.take_due(&mut self.cache, now, &mut self.commands);
        if let Some(until) = self.paused_until.filter(|&until| until > now) {
            return self.anticipation.put_off(until);
        }
        if self.jobs.count(|purpose| matches!(purpose, Purpose::Anticipation(_))) > 0 {
            if is_due {
                self.anticipation.reconsider(now);
            }
            return;
        }
        if is_due {
            let epoch = self.cache.watch(&mut self.commands);
            let learned = self.predictor.learned_mut();
            self.anticipation.begin_round(learned, &self.policy, self.memory_total, epoch, now);
        }
        if let Some((key, job)) = self.anticipation.next_job(&mut self.cache, &self.policy)
            && let Err(reason) = self.start_job(Purpose::Anticipation(key), job)
        {
            self.anticipation.note_job(key, Bytes::ZERO, &[reason], now);
        }
    }

    fn start_job(&mut self, purpose: Purpose, job: Job) -> Result<(), Holdback> {
        let job = Job { threshold: self.threshold(), ..job };
        let epoch = self.cache.watch(&mut self.commands);
        let start = self.jobs.admit(purpose, job, epoch, self.now);
        let start = start.inspect_err(|reason| self.holdbacks.note(reason.clone(), self.now))?;
        self.commands.extend([start, Command::ServeSince(self.jobs.serving_since())]);
        Ok(())
    }

    fn finish_job(&mut self, id: JobId, mut report: JobReport) {
        let outcome = Outcome::of(&report, self.policy.is_dry_run);
        let mut delivery = Delivery::default();
        if !self.policy.is_dry_run {
            delivery.pages = std::mem::take(&mut report.fetched);
            delivery.metadata = report.metadata;
            delivery.wait_avoided = report.serial_time;
        }
        let Some(job) = self.jobs.finish(id, delivery.bytes(), self.now) else { return };
        self.commands.push(Command::ServeSince(self.jobs.serving_since()));
        tracing::debug!(
            "{:?}: {outcome}, {} of metadata, in {:?}",
            job.purpose,
            report.metadata,
            report.elapsed
        );
        for reason in &report.holdbacks {
            self.holdbacks.note(reason.clone(), self.now);
        }
        if let Some(epoch) = job.epoch.filter(|_| report.is_complete() && !report.was_cold) {
            self.cache.note_warm(&job.forecast, epoch);
        }
        if let Purpose::Launch { key, .. } | Purpose::Anticipation(key) = job.purpose
            && let Some(layout) = report.layout.take()
        {
            self.predictor.learned_mut().adopt_layout(key, layout);
        }
        match job.purpose {
            Purpose::Launch { launch, key, pid, exec } => {
                if let Some(first_read) = report.first_read {
                    self.ledger.note_delay(first_read - exec);
                } else if report.is_complete() {
                    self.launch_is_warm(launch, key, pid);
                }
                if !report.is_complete() {
                    self.serving.note_unserved(launch);
                }
                // During a launch the program waits for the job too.
                delivery.wait_avoided = delivery.wait_avoided.saturating_sub(report.elapsed);
                self.ledger.deliver(launch, delivery, outcome);
            }
            Purpose::Guess(_) => self.guesses.note_fetched(&delivery.pages),
            Purpose::Anticipation(key) => {
                self.anticipation.note_job(key, delivery.bytes(), &report.holdbacks, self.now);
                self.ledger.anticipate(key, delivery);
            }
        }
    }
}
