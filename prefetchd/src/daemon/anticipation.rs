//! Loads the launches that are expected, while the machine is quiet.
//!
//! Nothing polls. A round is set off by a launch's end, an eviction or a mount, and goes through
//! the chosen plans one job at a time.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::engine::Engine;
use super::jobs::Purpose;
use crate::fetch::{Holdback, Job, Report, Urgency};
use crate::observe::CacheEpoch;
use crate::plan::anticipate::{self, Backoff, Candidate};
use crate::plan::ledger::Delivery;
use crate::predict::models::ModelKind;
use crate::predict::{Expectation, LaunchKey, Reason};
use crate::types::{Bytes, Probability, Timestamp};

/// From the cause of a round to the round, so that whatever caused it can finish.
const SETTLE: Duration = Duration::from_secs(2);
/// The same after a round that found nothing to read, as on a machine that is always evicting.
/// Each round wakes the daemon several times, but a refill should begin within ten seconds.
const SETTLE_AFTER_NOTHING: Duration = Duration::from_secs(8);
/// While programs keep starting, what comes next keeps changing. A round waits this long for a lull.
const LONGEST_WAIT_FOR_LULL: Duration = Duration::from_secs(8);
const RETRY: Duration = Duration::from_secs(3);
const RETRY_ON_BATTERY: Duration = Duration::from_secs(60);

/// Fewer than the forecasts that are kept ready-made, or each round would build them all again.
const MAX_CANDIDATES: usize = 32;
const MAX_PROFILES_PER_NAMED_PROGRAM: usize = 4;

#[derive(Default)]
pub struct Anticipation {
    due: Option<Timestamp>,
    /// Since when the next round has been put off.
    waiting_since: Option<Timestamp>,
    /// When evictions and mounts were last looked at.
    seen: Option<CacheEpoch>,
    queue: VecDeque<Candidate>,
    /// Pages were still being evicted when this round began.
    is_churning: bool,
    has_read: bool,
    backoff: Backoff,
    /// Read for, and not launched since.
    loaded: HashSet<LaunchKey>,
    /// Why each plan of the latest round was chosen.
    pub chosen: HashMap<LaunchKey, Expectation>,
}

impl Anticipation {
    pub fn due(&self) -> Option<Timestamp> {
        self.due
    }

    pub fn reconsider(&mut self, now: Timestamp) {
        self.schedule(now + SETTLE);
    }

    pub fn has_loaded(&self, key: LaunchKey) -> bool {
        self.loaded.contains(&key)
    }

    pub fn note_launch(&mut self, key: LaunchKey, now: Timestamp) {
        self.loaded.remove(&key);
        self.backoff.note_launch(key);
        self.await_lull(now);
    }

    pub fn await_lull(&mut self, now: Timestamp) {
        let latest = *self.waiting_since.get_or_insert(now) + LONGEST_WAIT_FOR_LULL;
        self.due = Some((now + SETTLE).min(latest));
    }

    fn schedule(&mut self, at: Timestamp) {
        self.due = Some(self.due.map_or(at, |due| due.min(at)));
    }
}

impl Engine {
    pub(super) fn anticipate(&mut self, now: Timestamp) {
        let config = &self.policy.config;
        if !config.anticipate.enabled
            || config.model.kind == ModelKind::None
            || self.policy.is_dry_run
        {
            self.anticipation = Anticipation::default();
            return;
        }
        self.notice_cache_changes(now);
        let is_due = self.anticipation.due.take_if(|due| *due <= now).is_some();
        self.anticipation.waiting_since.take_if(|_| is_due);
        if let Some(until) = self.paused_until() {
            self.anticipation.queue.clear();
            return self.anticipation.schedule(until);
        }
        if self.jobs.count(|purpose| matches!(purpose, Purpose::Anticipation(_))) > 0 {
            if is_due {
                self.anticipation.reconsider(now);
            }
            return;
        }
        if is_due {
            self.begin_round(now);
        }
        self.load_next(now);
    }

    /// The alarm is set again at once, so that the round can tell whether evictions have gone on.
    fn notice_cache_changes(&mut self, now: Timestamp) {
        let (state, epoch) = (&mut self.anticipation, self.observer.cache_epoch());
        let has_mounted = state.seen.is_none_or(|seen| seen.mount_changes != epoch.mount_changes);
        let is_due_soon = state.due.is_some_and(|due| due <= now + SETTLE_AFTER_NOTHING);
        let has_evicted = state.seen != Some(epoch) && !state.chosen.is_empty() && !is_due_soon;
        if has_mounted {
            state.backoff.clear();
            state.waiting_since.get_or_insert(now);
        }
        if has_mounted || has_evicted {
            state.schedule(
                now + if has_mounted || state.has_read { SETTLE } else { SETTLE_AFTER_NOTHING },
            );
            state.seen = Some(self.observer.watch_cache());
        }
    }

    fn begin_round(&mut self, now: Timestamp) {
        let mut candidates = Vec::new();
        for expectation in self.expectations() {
            match self
                .anticipation
                .backoff
                .rests_until(expectation.key)
                .filter(|&until| until > now)
            {
                Some(until) => self.anticipation.schedule(until),
                None => candidates.extend(
                    self.predictor
                        .forecast(expectation.key)
                        .map(|forecast| Candidate { expectation, forecast }),
                ),
            }
        }
        let config = &self.policy.config;
        let chosen = anticipate::choose(
            candidates,
            config.prefetch.min_chance,
            config.anticipate.budget.of(self.memory_total),
        );
        let (state, epoch) = (&mut self.anticipation, self.observer.watch_cache());
        state.is_churning = state.seen.replace(epoch) != Some(epoch);
        state.has_read = false;
        state.chosen = chosen
            .iter()
            .map(|candidate| (candidate.expectation.key, candidate.expectation))
            .collect();
        state.loaded.retain(|&key| state.chosen.contains_key(&key));
        state.queue = chosen.into();
    }

    /// What the habits expect and what the operator asks for, likeliest first.
    fn expectations(&self) -> Vec<Expectation> {
        let (filter, config) = (&self.policy.filter, &self.policy.config.anticipate);
        let path =
            |key: LaunchKey| self.predictor.name(key.program.0).filter(|name| !name.is_private());
        let mut expected = Vec::new();
        if !config.always.is_empty() {
            let profiles = self.predictor.profiles();
            let mut named: Vec<_> = profiles
                .filter(|&(key, _)| path(key).is_some_and(|name| filter.always_warm(&name.bytes)))
                .collect();
            named.sort_unstable_by_key(|&(key, launches)| {
                (key.program, std::cmp::Reverse(launches), key)
            });
            let usual = named
                .chunk_by(|a, b| a.0.program == b.0.program)
                .flat_map(|same| same.iter().take(MAX_PROFILES_PER_NAMED_PROGRAM));
            expected.extend(usual.map(|&(key, _)| Expectation {
                key,
                chance: Probability::CERTAIN,
                reason: Reason::Configured,
            }));
        }
        let mut learned = self.predictor.expectations();
        learned.retain(|&Expectation { key, chance, .. }| {
            chance >= config.min_chance
                && path(key).is_some_and(|name| !filter.never_warm(&name.bytes))
                && !expected.iter().any(|named| named.key == key)
        });
        learned.sort_by(|a, b| b.chance.get().total_cmp(&a.chance.get()));
        expected.extend(learned.into_iter().take(MAX_CANDIDATES));
        expected
    }

    fn load_next(&mut self, now: Timestamp) {
        while let Some(Candidate { expectation: Expectation { key, .. }, forecast }) =
            self.anticipation.queue.pop_front()
        {
            if self.served.is_warm(&forecast, self.observer.cache_epoch()) {
                continue;
            }
            let job = Job {
                may_survey: true,
                spares_the_cache: self.anticipation.is_churning,
                ..self.new_job(Urgency::Idle, forecast, key.user)
            };
            if !self.start_job(Purpose::Anticipation(key), key.user, job) {
                self.anticipation.queue.clear();
                self.anticipation.schedule(now + RETRY);
            }
            return;
        }
    }

    pub(super) fn anticipated(&mut self, key: LaunchKey, report: &Report, delivery: Delivery) {
        let (state, now) = (&mut self.anticipation, Timestamp::now());
        if delivery.bytes() > Bytes::ZERO {
            state.has_read = true;
            state.loaded.insert(key);
            if !report.holdbacks.iter().any(|holdback| matches!(holdback, Holdback::Busy(_))) {
                state.backoff.note_load(key, now);
            }
            self.ledger.anticipate(key, delivery);
        }
        for holdback in &report.holdbacks {
            let retry = match holdback {
                Holdback::Busy(_) | Holdback::Memory => RETRY,
                Holdback::Battery => RETRY_ON_BATTERY,
                // These concern one plan or one disk, and waiting would not mend them.
                _ => continue,
            };
            state.queue.clear();
            state.schedule(now + retry);
        }
    }
}
