//! Which launch comes next.
//!
//! Two things are counted: how often each launch happens, fading with a half-life, and what
//! followed it the last few times. Small commands run between the ones that matter, so the context
//! is both the latest launch and the latest large one.

use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::types::{Bytes, LaunchKey, Probability, Timestamp, Uid};

/// More than a shell utility and its libraries touch.
const LARGE_LAUNCH: Bytes = Bytes::mib(4);
/// A rarer successor stays under `[anticipate] min_chance` anyway.
const MAX_SUCCESSORS: usize = 8;
/// What a successor's weight keeps each time its predecessor runs again.
const SUCCESSOR_DECAY: f32 = 0.85;
/// One launch is no habit. Two are, until they have faded to this.
const MIN_WEIGHT: f32 = 0.25;
/// Launches that are expected beyond the next one.
const FURTHER_STEPS: usize = 3;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Habit {
    launches: u32,
    weight: f32,
    successors: Vec<(LaunchKey, f32)>,
    /// When `weight` was last brought up to date. Habits fade only while the daemon runs.
    #[serde(skip)]
    weighed: Timestamp,
}

impl Habit {
    fn weight_at(&self, now: Timestamp, half_life: Duration) -> f32 {
        self.weight * 0.5f32.powf((now - self.weighed).div_duration_f32(half_life))
    }

    /// With their chances, the likeliest first.
    fn successors(&self) -> impl Iterator<Item = (LaunchKey, f32)> {
        let total: f32 = self.successors.iter().map(|(_, weight)| weight).sum();
        self.successors.iter().map(move |&(key, weight)| (key, weight / (total + 0.5)))
    }

    fn note_successor(&mut self, key: LaunchKey) {
        match self.successors.iter_mut().find(|(successor, _)| *successor == key) {
            Some((_, weight)) => *weight += 1.0,
            None => self.successors.push((key, 1.0)),
        }
        self.successors.sort_by(|a, b| b.1.total_cmp(&a.1));
        self.successors.truncate(MAX_SUCCESSORS);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Follows(LaunchKey),
    /// It follows a launch that is itself only expected.
    FollowsExpected(LaunchKey),
    Habitual,
    /// The operator asked for it.
    Configured,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Expectation {
    pub key: LaunchKey,
    pub chance: Probability,
    pub reason: Reason,
}

#[derive(Clone, Copy, Default)]
struct Context {
    latest: Option<LaunchKey>,
    latest_large: Option<LaunchKey>,
}

#[derive(Default)]
pub struct Habits {
    habits: HashMap<LaunchKey, Habit>,
    contexts: HashMap<Uid, Context>,
}

impl Habits {
    pub fn note(&mut self, key: LaunchKey, used: Bytes, now: Timestamp, half_life: Duration) {
        let context = self.contexts.entry(key.user).or_default();
        let is_large = used >= LARGE_LAUNCH;
        let large =
            context.latest_large.filter(|_| is_large && context.latest != context.latest_large);
        // A large launch is followed by the next large one, whatever comes between.
        let latest = context.latest.filter(|_| is_large || context.latest != context.latest_large);
        for predecessor in [latest, large].into_iter().flatten() {
            if let Some(habit) = self.habits.get_mut(&predecessor) {
                habit.successors.iter_mut().for_each(|(_, weight)| *weight *= SUCCESSOR_DECAY);
                habit.note_successor(key);
            }
        }
        context.latest = Some(key);
        context.latest_large = if is_large { Some(key) } else { context.latest_large };

        let habit = self.habits.entry(key).or_default();
        habit.launches = habit.launches.saturating_add(1);
        habit.weight = habit.weight_at(now, half_life) + 1.0;
        habit.weighed = now;
    }

    pub fn expect(&self, now: Timestamp, half_life: Duration) -> Vec<Expectation> {
        let mut expected = HashMap::<LaunchKey, Expectation>::default();
        let mut offer = |key, chance, reason| {
            let offered = Expectation { key, chance: Probability::new(chance), reason };
            let held = expected.entry(key).or_insert(offered);
            if offered.chance > held.chance {
                *held = offered;
            }
        };
        for (&key, habit) in &self.habits {
            let weight = habit.weight_at(now, half_life);
            if habit.launches > 1 && weight >= MIN_WEIGHT {
                // Rises towards a fifth: a habit says that a launch will come, not that it is next.
                offer(key, 0.2 * weight / (weight + 2.0), Reason::Habitual);
            }
        }
        let contexts =
            self.contexts.values().flat_map(|context| [context.latest, context.latest_large]);
        let successors = |key| {
            let habit = self.habits.get(&key);
            let habit = habit.filter(|habit| habit.weight_at(now, half_life) >= MIN_WEIGHT);
            habit.into_iter().flat_map(Habit::successors)
        };
        for predecessor in contexts.flatten() {
            for (key, chance) in successors(predecessor) {
                offer(key, chance, Reason::Follows(predecessor));
            }
            let Some((mut before, mut chance)) = successors(predecessor).next() else { continue };
            for _ in 0..FURTHER_STEPS {
                let Some((key, step)) = successors(before).next() else { break };
                chance *= step;
                offer(key, chance, Reason::FollowsExpected(before));
                before = key;
            }
        }
        expected.into_values().collect()
    }

    /// Hands the habit of `old` over to the version that has taken its place.
    pub fn supersede(&mut self, old: LaunchKey, new: LaunchKey) {
        if let Some(habit) = self.habits.remove(&old) {
            self.habits.entry(new).or_insert(habit);
        }
        let successors = self.habits.values_mut().flat_map(|habit| &mut habit.successors);
        successors.filter(|(key, _)| *key == old).for_each(|(key, _)| *key = new);
    }

    pub fn has(&self, key: LaunchKey) -> bool {
        self.habits.contains_key(&key)
    }

    pub fn len(&self) -> usize {
        self.habits.len()
    }

    pub fn retain(&mut self, keep: impl Fn(LaunchKey) -> bool) {
        self.habits.retain(|&key, habit| {
            habit.successors.retain(|&(successor, _)| keep(successor));
            keep(key)
        });
        self.contexts.retain(|_, context| context.latest.is_some_and(&keep));
    }

    pub fn to_vec(&self, now: Timestamp, half_life: Duration) -> Vec<(LaunchKey, Habit)> {
        let faded =
            |habit: &Habit| Habit { weight: habit.weight_at(now, half_life), ..habit.clone() };
        self.habits.iter().map(|(&key, habit)| (key, faded(habit))).collect()
    }

    pub fn adopt(&mut self, key: LaunchKey, habit: Habit, now: Timestamp) {
        self.habits.entry(key).or_insert(Habit { weighed: now, ..habit });
    }
}
