//! Sees a launch through: starts and stops its jobs, and has it traced if it proves cold or changed.

use std::sync::Arc;

use super::budget::Stake;
use super::cache::CacheState;
use super::holdbacks::Holdbacks;
use super::jobs::{Jobs, Purpose};
use super::ledger::Ledger;
use super::message::{Command, JobId};
use super::outcome::Outcome;
use super::serving::{SERVED_FOR, Serving};
use super::tracer::Tracer;
use super::wakes::WakeReason;
use crate::config::Policy;
use crate::plan::threshold::Threshold;
use crate::plan::{Holdback, Job, JobKind, JobReport, select};
use crate::predict::{Span, Started, Tracing};
use crate::types::{Bytes, Event, LaunchId, LaunchKey};

/// How a job finds out whether its forecast is cached.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Look {
    AtASample,
    AtEverything,
}

/// Made for one input, from the parts of the engine that it needs.
pub struct LaunchServer<'a> {
    pub tracer: Tracer<'a>,
    pub cache: &'a mut CacheState,
    pub holdbacks: &'a mut Holdbacks,
    pub jobs: &'a mut Jobs,
    pub ledger: &'a mut Ledger,
    pub serving: &'a mut Serving,
    pub policy: &'a Arc<Policy>,
    pub threshold: Threshold,
    pub memory_total: Bytes,
    pub is_paused: bool,
}

impl LaunchServer<'_> {
    pub fn begin(&mut self, started: &Started, was_anticipated: bool) {
        self.serving.note_start(started, self.cache.epoch());
        self.tracer.consider(started);
        if started.span == Span::Boot {
            self.tracer.trace(started.launch, WakeReason::ColdLaunch);
        } else if was_anticipated && self.tracer.wakes.can_afford(Stake::Low) {
            // Only tracing can tell whether anticipated pages were used.
            self.tracer.trace(started.launch, WakeReason::Learning);
        }
        if self.tracer.tracing(started.launch) == Some(Tracing::On) {
            self.ledger.note_tracing(started.launch);
        }
        self.serve(started, Look::AtASample);
        self.dismiss_if_idle(started.launch, started.key);
    }

    /// Starts a job for the launch, or notes why there is none.
    pub fn serve(&mut self, started: &Started, look: Look) {
        let &Started { launch, key, time, .. } = started;
        let Some(forecast) = &started.forecast else { return };
        if self.is_paused {
            return self.ledger.note_outcome(launch, Outcome::Paused);
        }
        let epoch = self.cache.watch(self.tracer.commands);
        // Routine execs are heard of many at a time, and one look serves them all.
        let is_being_checked =
            self.tracer.wakes.is_routine(key.program, epoch) && self.jobs.is_reading(forecast);
        if look == Look::AtASample && (self.cache.is_warm(forecast) || is_being_checked) {
            self.ledger.note_outcome(launch, Outcome::Cached);
        } else {
            let kind = match look {
                _ if started.span == Span::Boot => JobKind::Boot,
                _ if started.is_borrowed => JobKind::Borrowed,
                Look::AtEverything => JobKind::Recheck,
                Look::AtASample => JobKind::Launch,
            };
            let job = self.serving.job(kind, started, forecast, epoch, self.jobs, self.policy);
            if let Err(reason) = self.start_job(Purpose::Launch { launch, key, exec: time }, job) {
                return self.ledger.note_outcome(launch, Outcome::Refused(reason));
            }
            self.tracer.commands.push(Command::Serve(started.pid, self.tracer.now + SERVED_FOR));
            self.ledger.note_job(launch);
            self.ledger.note_outcome(launch, Outcome::Prefetching);
        }
        let size = forecast.bytes_above(self.policy.config.prefetch.min_chance);
        if let Some(launch) = self.tracer.predictor.launch_mut(launch) {
            launch.is_relied_on = select::will_stay_cached(size.0, self.memory_total.0);
        }
        self.serving.note_served(launch, Arc::clone(forecast), epoch);
    }

    pub fn serve_again(&mut self, launch: LaunchId) {
        self.stop(launch);
        if let Some(started) = self.started(launch) {
            self.serve(&started, Look::AtEverything);
        }
    }

    pub fn stop(&mut self, launch: LaunchId) {
        self.jobs.cancel(|purpose| purpose.launch() == Some(launch));
        self.serving.note_unserved(launch);
    }

    /// The launch's forecast has been renamed.
    pub fn follow_move(&mut self, launch: LaunchId) {
        if let Some(started) = self.started(launch) {
            self.relearn(launch, started.key);
            self.serve_again(launch);
        }
    }

    /// A process has begun to miss.
    pub fn note_cold(&mut self, event: &Event, is_sustained: bool) {
        self.tracer.wakes.settle_budget(self.tracer.now);
        self.tracer.note_cold(event, is_sustained);
        for id in self.tracer.predictor.live().launches_of(event.pid, event.user) {
            let Some(launch) = self.tracer.predictor.live().launch(id) else { continue };
            if launch.was_traced() {
                self.ledger.note_tracing(id);
            }
            if !self.jobs.is_serving(id) && self.serving.take_second_look(id) {
                self.serve(&launch.started.clone(), Look::AtEverything);
            }
        }
    }

    /// A job has found much to read.
    pub fn note_reading(&mut self, job: JobId) {
        let launch = self.jobs.purpose(job).and_then(Purpose::launch);
        if let Some(launch) = launch.filter(|&launch| self.tracer.tracing(launch).is_some()) {
            self.tracer.trace(launch, WakeReason::ColdLaunch);
            self.note_cold_launch(launch);
        }
    }

    pub fn note_cold_launch(&mut self, launch: LaunchId) {
        if self.serving.note_cold(launch) {
            self.exempt_from_load(launch);
        }
    }

    pub fn exempt_from_load(&mut self, launch: LaunchId) {
        let until = self.tracer.now + SERVED_FOR;
        let processes = self.tracer.predictor.live().processes_of(launch);
        self.tracer.commands.extend(processes.map(|pid| Command::Serve(pid, until)));
    }

    pub fn note_report(&mut self, launch: LaunchId, key: LaunchKey, report: &JobReport) {
        if !report.is_complete() && !self.jobs.is_serving(launch) {
            self.serving.note_unserved(launch);
        }
        if report.has_changed {
            self.relearn(launch, key);
        }
        if self.tracer.predictor.launch_mut(launch).is_some_and(|it| it.follow(&report.moves)) {
            self.follow_move(launch);
        }
        self.dismiss_if_idle(launch, key);
    }

    pub fn start_job(&mut self, purpose: Purpose, job: Job) -> Result<(), Holdback> {
        let now = self.tracer.now;
        let job = Job { threshold: self.threshold, ..job };
        let epoch = self.cache.watch(self.tracer.commands);
        let start = self.jobs.admit(purpose, job, epoch, now);
        let start = start.inspect_err(|reason| self.holdbacks.note(reason.clone(), now))?;
        self.tracer.commands.push(start);
        Ok(())
    }

    fn relearn(&mut self, launch: LaunchId, key: LaunchKey) {
        let learned = self.tracer.predictor.learned_mut();
        learned.unsettle(key);
        if learned.profiles().get(key).is_some() && self.tracer.wakes.can_afford(Stake::High) {
            self.tracer.trace(launch, WakeReason::Learning);
        }
    }

    /// Lets go of a launch that is neither read for nor traced.
    fn dismiss_if_idle(&mut self, launch: LaunchId, key: LaunchKey) {
        if !self.jobs.is_serving(launch) && self.tracer.tracing(launch) != Some(Tracing::On) {
            self.tracer.dismiss(launch);
            let epoch = self.cache.watch(self.tracer.commands);
            self.tracer.wakes.note_routine(key.program, epoch, self.tracer.commands);
        }
    }

    fn started(&self, launch: LaunchId) -> Option<Started> {
        self.tracer.predictor.live().launch(launch).map(|launch| launch.started.clone())
    }
}
