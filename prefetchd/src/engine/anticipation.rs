//! Reads for the launches that are expected, while the machine is quiet.
//!
//! Nothing polls. A round is set off by a launch's end, an eviction or a mount, and goes through
//! the chosen plans one job at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::cache::{CacheState, Epoch};
use super::message::Command;
use crate::config::Policy;
use crate::plan::anticipate::{self, Backoff, Candidate};
use crate::plan::{Holdback, Job, JobKind};
use crate::predict::{Expectation, Learned, Reason};
use crate::types::{Bytes, LaunchKey, Probability, Timestamp};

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
    seen: Option<Epoch>,
    queue: VecDeque<Candidate>,
    /// Pages were still being evicted when this round began.
    is_churning: bool,
    has_read: bool,
    backoff: Backoff,
    /// Read for, and not launched since.
    awaited: HashSet<LaunchKey>,
    /// Why each launch of the latest round was chosen.
    chosen: HashMap<LaunchKey, Expectation>,
    /// What held back the latest job of each.
    holdbacks: HashMap<LaunchKey, Vec<Holdback>>,
}

impl Anticipation {
    pub fn due(&self) -> Option<Timestamp> {
        self.due
    }

    pub fn expectation(&self, key: LaunchKey) -> Option<&Expectation> {
        self.chosen.get(&key)
    }

    pub fn has_met(&self, key: LaunchKey, reason: &Holdback) -> bool {
        self.holdbacks.get(&key).is_some_and(|met| met.contains(reason))
    }

    pub fn has_read_for(&self, key: LaunchKey) -> bool {
        self.awaited.contains(&key)
    }

    pub fn reconsider(&mut self, now: Timestamp) {
        self.schedule(now + SETTLE);
    }

    pub fn await_lull(&mut self, now: Timestamp) {
        let latest = *self.waiting_since.get_or_insert(now) + LONGEST_WAIT_FOR_LULL;
        self.due = Some((now + SETTLE).min(latest));
    }

    /// Abandons the round, and has the next one at `time`.
    pub fn put_off(&mut self, time: Timestamp) {
        self.queue.clear();
        self.schedule(time);
    }

    pub fn note_launch(&mut self, key: LaunchKey, now: Timestamp) {
        self.awaited.remove(&key);
        self.backoff.note_launch(key);
        self.await_lull(now);
    }

    pub fn note_job(
        &mut self,
        key: LaunchKey,
        read: Bytes,
        holdbacks: &[Holdback],
        now: Timestamp,
    ) {
        if read > Bytes::ZERO {
            self.has_read = true;
            self.awaited.insert(key);
            if !holdbacks.iter().any(|holdback| matches!(holdback, Holdback::Busy(_))) {
                self.backoff.note_read(key, now);
            }
        }
        self.holdbacks.insert(key, holdbacks.to_vec());
        for holdback in holdbacks {
            match holdback {
                Holdback::Busy(_) | Holdback::Memory | Holdback::Crowded => {
                    self.put_off(now + RETRY)
                }
                Holdback::Battery => self.put_off(now + RETRY_ON_BATTERY),
                // These concern one plan or one disk, and waiting would not mend them.
                _ => {}
            }
        }
    }

    /// Schedules a round if the cache has changed. Returns whether one is due now.
    pub fn take_due(
        &mut self,
        cache: &mut CacheState,
        now: Timestamp,
        commands: &mut Vec<Command>,
    ) -> bool {
        let epoch = cache.epoch();
        let has_mounted = self.seen.is_none_or(|seen| seen.mount_changes != epoch.mount_changes);
        let is_due_soon = self.due.is_some_and(|due| due <= now + SETTLE_AFTER_NOTHING);
        let has_evicted = self.seen != Some(epoch) && !self.chosen.is_empty() && !is_due_soon;
        if has_mounted {
            self.backoff.clear();
            self.waiting_since.get_or_insert(now);
        }
        if has_mounted || has_evicted {
            let delay = if has_mounted || self.has_read { SETTLE } else { SETTLE_AFTER_NOTHING };
            self.schedule(now + delay);
            // At once, so that the round can tell whether evictions have gone on.
            self.seen = Some(cache.watch(commands));
        }
        let is_due = self.due.take_if(|due| *due <= now).is_some();
        self.waiting_since.take_if(|_| is_due);
        is_due
    }

    pub fn begin_round(
        &mut self,
        learned: &mut Learned,
        policy: &Policy,
        memory_total: Bytes,
        epoch: Epoch,
        now: Timestamp,
    ) {
        let mut candidates = Vec::new();
        for expectation in expectations(learned, policy, now) {
            match self.backoff.rests_until(expectation.key).filter(|&until| until > now) {
                Some(until) => self.schedule(until),
                None => {
                    let forecast = learned.forecast(expectation.key);
                    candidates.extend(forecast.map(|forecast| Candidate { expectation, forecast }));
                }
            }
        }
        let budget = policy.config.anticipate.budget.of(memory_total);
        self.queue =
            anticipate::choose(candidates, policy.config.prefetch.min_chance, budget).into();
        self.is_churning = self.seen.replace(epoch) != Some(epoch);
        self.has_read = false;
        self.chosen = self.queue.iter().map(|it| (it.expectation.key, it.expectation)).collect();
        self.holdbacks.retain(|key, _| self.chosen.contains_key(key));
        self.awaited.retain(|key| self.chosen.contains_key(key));
    }

    /// The round's next launch that is not known to be warm.
    pub fn next_job(
        &mut self,
        cache: &mut CacheState,
        policy: &Arc<Policy>,
    ) -> Option<(LaunchKey, Job)> {
        let mut waiting = std::iter::from_fn(|| self.queue.pop_front());
        let Candidate { expectation, forecast } =
            waiting.find(|it| !cache.is_warm(&it.forecast))?;
        let kind = if self.is_churning { JobKind::Refill } else { JobKind::Anticipation };
        Some((expectation.key, Job::new(kind, forecast, expectation.key.user, policy)))
    }

    fn schedule(&mut self, time: Timestamp) {
        self.due = Some(self.due.map_or(time, |due| due.min(time)));
    }
}

/// What the operator asks for and what the habits expect, likeliest first.
fn expectations(learned: &Learned, policy: &Policy, now: Timestamp) -> Vec<Expectation> {
    let filter = &policy.filter;
    let config = &policy.config.anticipate;
    let has_layers = |key| {
        let sandbox = learned.profiles().get(key).and_then(|profile| profile.sandbox.as_ref());
        sandbox.is_some_and(|sandbox| !sandbox.layers.is_empty())
    };
    let path = |key: LaunchKey| {
        learned.name(key.program.0).filter(|name| !name.is_private() || has_layers(key))
    };
    let mut expected = Vec::new();
    if !config.always.is_empty() {
        let is_named = |key| path(key).is_some_and(|name| filter.always_warm(&name.bytes));
        let mut named: Vec<_> =
            learned.profiles().iter().filter(|&(key, _)| is_named(key)).collect();
        named.sort_unstable_by_key(|&(key, profile)| {
            (key.program, std::cmp::Reverse(profile.launches), key)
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
    let mut habitual = learned.expectations(now);
    habitual.retain(|&Expectation { key, chance, .. }| {
        chance >= config.min_chance
            && path(key).is_some_and(|name| !filter.never_warm(&name.bytes))
            && !expected.iter().any(|named| named.key == key)
    });
    habitual.sort_by(|a, b| b.chance.get().total_cmp(&a.chance.get()).then(a.key.cmp(&b.key)));
    expected.extend(habitual.into_iter().take(MAX_CANDIDATES));
    expected
}
