//! Takes each input to the parts that it concerns, and collects their commands.

use std::sync::Arc;
use std::time::Duration;

use super::account::Delivery;
use super::anticipation::Anticipation;
use super::cache::CacheState;
use super::guesses::{self, Guesses};
use super::holdbacks::Holdbacks;
use super::jobs::{Jobs, Purpose};
use super::launch_server::{LaunchServer, Look};
use super::ledger::Ledger;
use super::message::{Command, Input, JobId};
use super::outcome::Outcome;
use super::serving::{SERVED_FOR, Serving};
use super::speculation::Speculation;
use super::tracer::Tracer;
use super::wakes::Wakes;
use crate::config::Policy;
use crate::plan::threshold::Threshold;
use crate::plan::{Job, JobKind, JobReport};
use crate::predict::{Ended, Forecast, Item, Keep, Learned, Notice, Predictor, Started};
use crate::types::{Action, Bytes, Event, LaunchKey, Pid, Probability, Timestamp};

pub struct Engine {
    policy: Arc<Policy>,
    memory_total: Bytes,
    predictor: Predictor,
    cache: CacheState,
    jobs: Jobs,
    serving: Serving,
    wakes: Wakes,
    speculation: Speculation,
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
        let mut predictor = Predictor::new(&policy.config);
        predictor.set_full_stream(policy.config.wants_full_stream());
        Self {
            predictor,
            wakes: Wakes::new(&policy.config),
            policy: Arc::new(policy),
            memory_total,
            cache: CacheState::default(),
            jobs: Jobs::default(),
            serving: Serving::default(),
            speculation: Speculation::default(),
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
            Input::ImageMounted(layers) => self.expect_container(&layers),
            Input::Cost(cost) => self.wakes.note_cost(cost),
            Input::EventsDropped => self.predictor.note_dropped_events(),
            Input::Suspended(length) => {
                // A pause is given by the wall clock.
                self.paused_until =
                    self.paused_until.map(|until| now + (until - now).saturating_sub(length));
                self.anticipation.reconsider(now);
            }
            Input::Reading(job) => self.launch_server().note_reading(job),
            Input::MissedMetadata(key, volume) => {
                self.predictor.learned_mut().extend_layout(key, volume)
            }
            Input::Fetched(job, report) => self.finish_job(job, report),
            Input::Resident(key, file, pages) => {
                self.predictor.learned_mut().adopt_residency(key, file, &pages);
            }
            Input::Boot => self.predictor.begin_boot(now),
            Input::Pause(duration) => {
                self.paused_until = Some(now + duration.unwrap_or(Duration::MAX));
                self.jobs.cancel(|_| true);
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
        for (key, cost) in self.ledger.take_miss_costs() {
            self.predictor.learned_mut().adopt_miss_cost(key, cost);
        }
        std::mem::take(&mut self.commands)
    }

    /// Forgets the profiles `keys`, and all that fails `keep`.
    pub fn forget(&mut self, keys: &[LaunchKey], keep: &Keep, now: Timestamp) -> Vec<Command> {
        self.now = now;
        let revision = self.learned().revision();
        self.predictor.forget(keys, keep);
        if self.learned().revision() != revision {
            self.jobs.cancel(|_| true);
            self.act_on_notices();
            self.ledger.forget_names();
            self.anticipation = Anticipation::default();
        }
        std::mem::take(&mut self.commands)
    }

    /// When a tick is due even if nothing happens.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        let deadlines = [
            self.predictor.next_deadline(),
            self.anticipation.due(),
            self.wakes.next_deadline(self.now),
            self.serving.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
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

    pub fn wakes(&self) -> &Wakes {
        &self.wakes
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

    fn tracer(&mut self) -> Tracer<'_> {
        Tracer {
            predictor: &mut self.predictor,
            wakes: &mut self.wakes,
            commands: &mut self.commands,
            now: self.now,
        }
    }

    fn launch_server(&mut self) -> LaunchServer<'_> {
        LaunchServer {
            threshold: self.threshold(),
            is_paused: self.is_paused(self.now),
            memory_total: self.memory_total,
            policy: &self.policy,
            cache: &mut self.cache,
            holdbacks: &mut self.holdbacks,
            jobs: &mut self.jobs,
            ledger: &mut self.ledger,
            serving: &mut self.serving,
            tracer: Tracer {
                predictor: &mut self.predictor,
                wakes: &mut self.wakes,
                commands: &mut self.commands,
                now: self.now,
            },
        }
    }

    fn observe(&mut self, event: &Event) {
        let pid = event.pid;
        match &event.action {
            Action::Exec { executable, .. } => {
                self.wakes.settle_budget(self.now);
                self.guesses.note_open(pid, executable.name.id());
            }
            Action::Open(file) => {
                let id = file.name.id();
                // An untraced process's open is known only by a miss, which is of use only if the
                // sequence model knows what follows.
                if !self.tracer().wants(event) && !self.learned().files().contains(id) {
                    return self.commands.push(Command::StopTracing(pid));
                }
                if let Some(wait) = self.guesses.note_open(pid, id) {
                    self.ledger.note_wait(wait.as_secs_f64());
                    self.wakes.episodes().note_right_guess(pid, self.now);
                }
            }
            Action::Cold { is_sustained } => self.launch_server().note_cold(event, *is_sustained),
            Action::Exit => {
                self.jobs.cancel(|purpose| purpose == Purpose::Guess(pid));
                self.wakes.episodes().expire(Some(pid), self.now);
            }
            Action::Touch { .. } | Action::Miss { .. } | Action::Lookup(_)
                if !self.tracer().wants(event) =>
            {
                self.commands.push(Command::StopTracing(pid));
            }
            &Action::Miss { file, pages } => {
                self.wakes.episodes().note_miss(pid, false, self.now);
                if self.policy.speculates() && !self.is_paused(self.now) {
                    self.speculation.note_miss(event, file, pages, &self.predictor);
                }
            }
            _ => {}
        }
        self.predictor.observe(event);
    }

    fn tick(&mut self) {
        self.predictor.advance(self.now);
        self.act_on_notices();
        self.jobs.report_progress(|id| Some(self.predictor.live().launch(id)?.usage.progress()));
        for pid in self.guesses.take_openers() {
            self.guess_for(pid);
        }
        self.guesses.expire(self.now);
        self.speculate();
        self.predictor.drop_transient_names();
        let forecast_of = |boot: &Started| self.predictor.learned_mut().forecast(boot.key);
        if let Some(boot) = self.serving.boot_to_replay(self.cache.epoch(), &self.jobs, forecast_of)
        {
            // If there is no job for it, the ledger has heard why already.
            self.launch_server().serve(&boot, Look::AtASample);
        }
        for launch in self.serving.take_reminders(self.now) {
            self.launch_server().exempt_from_load(launch);
        }
        self.anticipate();
        self.tracer().tick();
    }

    /// The caller forgets what the new settings exclude.
    fn reconfigure(&mut self, policy: Policy) {
        if self.policy.config.differs_in_exclusions(&policy.config) {
            self.jobs.cancel(|_| true);
        }
        self.predictor.learned_mut().reconfigure(&policy.config);
        self.predictor.set_full_stream(policy.config.wants_full_stream());
        self.wakes.reconfigure(&policy.config);
        self.policy = Arc::new(policy);
        self.cache.forget_warm();
        self.anticipation.reconsider(self.now);
    }

    fn act_on_notices(&mut self) {
        for notice in self.predictor.take_notices() {
            match notice {
                Notice::Started(started) => self.launch_started(&started),
                Notice::Diverged(launch) | Notice::Left(launch) => {
                    self.launch_server().stop(launch)
                }
                Notice::Returned(launch) => self.launch_server().serve_again(launch),
                Notice::Moved(launch) => self.launch_server().follow_move(launch),
                Notice::Paused(launch, until) => self.wakes.note_pause(launch, until),
                Notice::Resumed(launch) => self.wakes.note_resumption(launch),
                Notice::Ended(ended) => self.launch_ended(ended),
            }
        }
    }

    fn launch_started(&mut self, started: &Started) {
        self.ledger.start(started);
        self.anticipation.await_lull(started.time);
        self.jobs.cancel(|it| it == Purpose::Anticipation(started.key));
        let was_anticipated = self.anticipation.has_read_for(started.key);
        self.launch_server().begin(started, was_anticipated);
    }

    fn launch_ended(&mut self, ended: Ended) {
        self.launch_server().stop(ended.launch);
        self.jobs.cancel(|purpose| purpose == Purpose::Speculation(ended.launch));
        self.speculation.note_end(ended.launch);
        self.serving.note_end(ended.launch);
        self.wakes.release(ended.launch);
        let missed = ended.usage.missed_metadata();
        if !missed.is_empty() && self.policy.config.prefetch.metadata_sweep {
            self.commands
                .push(Command::IdentifyVolumes(ended.key, missed.clone().into_iter().collect()));
        }
        self.anticipation.note_launch(ended.key, self.now);
        if !ended.unseen.is_empty() {
            self.sample_residency(&ended);
        }
        self.ledger.end(ended);
    }

    /// Where faults go unreported, what is cached of a mapped file stands for what was used of it,
    /// less what the daemon put there.
    fn sample_residency(&mut self, ended: &Ended) {
        let forecast = Forecast::new(ended.unseen.iter().cloned().map(Item::named).collect());
        let delivered =
            |file| self.ledger.delivered(ended.launch, file).cloned().unwrap_or_default();
        let ours = forecast.items().iter().map(|item| (item.file, delivered(item.file))).collect();
        // A container may have gone by now, but its image's layers have not.
        let job = Job {
            sandbox: ended.sandbox.clone(),
            ..Job::new(JobKind::Anticipation, Arc::new(forecast), ended.key.user, &self.policy)
        };
        self.commands.push(Command::SampleResidency(ended.key, job, ours));
    }

    fn guess_for(&mut self, pid: Pid) {
        let running = self.jobs.count(|purpose| matches!(purpose, Purpose::Guess(_)));
        if self.is_paused(self.now) || running >= guesses::MAX_JOBS {
            return;
        }
        let reach = self.policy.config.prefetch.reach;
        let Some((user, forecast)) = self.predictor.guesser().pages(pid, reach) else { return };
        self.guesses.expect(&forecast, self.now);
        let job = Job {
            under_way: self.jobs.launch_forecasts(),
            process: Some(pid),
            ..Job::new(JobKind::Guess, Arc::new(forecast), user, &self.policy)
        };
        self.commands.push(Command::Serve(pid, self.now + SERVED_FOR));
        // A refusal shows among the holdbacks, and the guess is not worth a second try.
        let _ = self.launch_server().start_job(Purpose::Guess(pid), job);
    }

    fn speculate(&mut self) {
        for (launch, job) in self.speculation.take_jobs(&self.predictor, &self.policy) {
            self.launch_server().note_cold_launch(launch);
            match self.launch_server().start_job(Purpose::Speculation(launch), job) {
                Ok(()) => self.ledger.note_job(launch),
                Err(_) => self.speculation.note_fetched(launch, &Delivery::default()),
            }
        }
    }

    fn expect_container(&mut self, layers: &[Vec<u8>]) {
        if self.policy.anticipates()
            && !self.is_paused(self.now)
            && let Some(key) = self.learned().usual_launch_in(layers)
            && let Some(forecast) = self.predictor.learned_mut().forecast(key)
            && self
                .learned()
                .name(key.program.0)
                .is_some_and(|it| !self.policy.filter.never_warm(&it.bytes))
        {
            let job = Job::new(JobKind::Image, forecast, key.user, &self.policy);
            // If it is refused, the exec will be served all the same.
            let _ = self.launch_server().start_job(Purpose::Anticipation(key), job);
        }
    }

    fn anticipate(&mut self) {
        if !self.policy.anticipates() {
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
            && let Err(reason) = self.launch_server().start_job(Purpose::Anticipation(key), job)
        {
            self.anticipation.note_job(key, Bytes::ZERO, &[reason], now);
        }
    }

    fn finish_job(&mut self, id: JobId, mut report: JobReport) {
        let outcome = Outcome::of(&report, self.policy.is_dry_run);
        let delivery =
            if self.policy.is_dry_run { Delivery::default() } else { Delivery::of(&mut report) };
        let Some(job) = self.jobs.finish(id, delivery.bytes(), self.now) else { return };
        tracing::debug!(
            "{:?}: {outcome}, {} of metadata, in {:?}",
            job.purpose,
            report.metadata,
            report.elapsed
        );
        let is_speculation = matches!(job.purpose, Purpose::Speculation(_));
        for reason in report.holdbacks.iter().filter(|_| !is_speculation) {
            self.holdbacks.note(reason.clone(), self.now);
        }
        if let Some(epoch) = job.epoch.filter(|_| report.found_all_cached() && !is_speculation) {
            self.cache.note_warm(&job.forecast, epoch);
        }
        if let Purpose::Launch { key, .. } | Purpose::Anticipation(key) = job.purpose
            && let Some(layout) = report.layout.take()
        {
            self.predictor.learned_mut().adopt_layout(key, layout);
        }
        match job.purpose {
            Purpose::Launch { launch, key, exec } => {
                report.first_read.into_iter().for_each(|time| self.ledger.note_delay(time - exec));
                self.ledger.note_outcome(launch, outcome);
                self.ledger.deliver(launch, &delivery);
                self.launch_server().note_report(launch, key, &report);
            }
            Purpose::Speculation(launch) => {
                self.speculation.note_fetched(launch, &delivery);
                self.ledger.speculate(launch, &delivery);
            }
            Purpose::Guess(pid) => {
                let was_right = self.guesses.note_fetched(&delivery);
                if delivery.bytes() > Bytes::ZERO {
                    self.tracer().begin_episode(pid);
                }
                if was_right {
                    self.wakes.episodes().note_right_guess(pid, self.now);
                }
            }
            Purpose::Anticipation(key) => {
                self.anticipation.note_job(key, delivery.bytes(), &report.holdbacks, self.now);
                self.ledger.anticipate(key, delivery);
                if !report.moves.is_empty() {
                    self.predictor.learned_mut().follow(key, &report.moves);
                    self.anticipation.reconsider(self.now);
                }
            }
        }
    }
}
