//! Which launches are worth learning from, and what each teaches the tables.

use std::sync::Arc;

use super::files::Known;
use super::profile::Profile;
use super::tables::Learned;
use crate::predict::live::{Launch, Provenance, Started};
use crate::types::{Bytes, FileName, Hooks, LaunchKey, Move, Sandbox, Timestamp, below};

/// Programs of one name that are kept though each was launched once, and warm. A build that tests
/// a new copy each time would otherwise fill the tables.
const MAX_ONE_OFF_VERSIONS: usize = 4;
/// After this many command lines that were seen only once, assume that the program's arguments never
/// repeat. A new one is then traced warm only if it does come back.
const ONE_OFFS_WORTH_TRACING: usize = 4;
/// The files that any launch may have. A browser or an office suite opens a few thousand.
const LEAST_FILES_PER_LAUNCH: usize = 16_384;

/// A command's first launch leaves no profile if it reads more than this, and than a plan may hold.
const BULK: Bytes = Bytes::mib(1024);

impl Learned {
    /// How many files a launch of `key` may have. One that keeps using all that it has gets more.
    pub fn max_files_of(&self, key: LaunchKey) -> usize {
        let limits = &self.config.learn;
        let held = self.profiles.get(key).map_or(0, |profile| profile.entries.len());
        // An entry with its range takes about 100 bytes.
        let most = (limits.max_files / 2).min(self.room_for_profiles() / 128);
        (2 * held).min(most).max(LEAST_FILES_PER_LAUNCH)
    }

    /// Has the next launch of `key` traced, even if it is warm.
    pub fn trace_again(&mut self, key: LaunchKey) {
        self.profiles.update(key, |profile| {
            profile.traces_left = profile.traces_left.max(1);
            false
        });
    }

    /// Notes that a launch of `key` begins, and returns whether there has been one before.
    pub fn note_sighting(&mut self, key: LaunchKey) -> bool {
        self.profiles.note_sighting(key)
    }

    /// Whether tracing a launch of `key` would teach something even if it is warm.
    pub fn is_worth_tracing(&self, key: LaunchKey, has_come_back: bool) -> bool {
        match self.profiles.get(key) {
            Some(profile) => profile.traces_left > 0,
            None if has_come_back || !self.profiles.knows(key.program) => true,
            // In a full table a one-off is dropped first, so their number would never grow.
            None if self.profiles.size_bytes() > self.room_for_profiles() / 2 => false,
            None => self.profiles.one_offs(key.program) < ONE_OFFS_WORTH_TRACING,
        }
    }

    /// Learns what a launch without a profile has used before it began to wait, so that another
    /// launch meanwhile can be served.
    pub fn note_first_part(&mut self, launch: &Launch) {
        let Started { key, has_come_back, .. } = launch.started;
        self.profiles.count_launch(key, has_come_back, launch.is_cold);
        self.amend(key, |profile| profile.learn(&launch.usage, launch.coverage()));
    }

    /// Learns from a launch that has ended. Only one that is no part of another can be a habit.
    pub fn note_launch(&mut self, launch: &Launch, is_outermost: bool, now: Timestamp) {
        let Started { key, has_come_back, .. } = launch.started;
        // A backup reads more than any plan could, and may never come back.
        let is_bulk = launch.is_cold
            && !has_come_back
            && launch.usage.used() > self.config.prefetch.max_per_launch.bytes.max(BULK);
        if (is_bulk || !launch.is_worth_learning()) && self.profiles.get(key).is_none() {
            return;
        }
        self.revision += 1;
        if !self.profiles.knows(key.program) {
            let versions = self.catalogue().namesakes_of(&launch.started.program).into_iter();
            let surplus = versions.skip(MAX_ONE_OFF_VERSIONS - 1);
            surplus.for_each(|old| self.profiles.release_warm_one_off(old));
        }
        let first_count = 1 + u32::from(has_come_back);
        let is_first_part = |profile: &Profile| profile.launches == first_count;
        if launch.is_learned_in_part && self.profiles.get(key).is_some_and(is_first_part) {
            self.profiles.remove(key);
        }
        let is_new = self.profiles.get(key).is_none();
        self.profiles.count_launch(key, has_come_back, launch.is_cold);
        if let Some(old) = launch.started.predecessor.filter(|_| launch.went_as_forecast(0.5)) {
            self.habits.supersede(old, key);
        }
        if is_new || launch.improves_a_profile() {
            self.update_profile(launch);
        }
        let is_same_command = is_new && launch.started.provenance == Provenance::SameCommand;
        if let Some(forecast) = launch.started.forecast.as_ref().filter(|_| is_same_command) {
            self.amend(key, |profile| profile.inherit_exact_pages(forecast));
        }
        if is_outermost {
            let floor = self.config.prefetch.min_chance;
            let size = self.forecast(key).map(|forecast| forecast.bytes_above(floor));
            self.habits.note(key, size.unwrap_or_default(), now, self.config.anticipate.half_life);
        }
    }

    fn update_profile(&mut self, launch: &Launch) {
        let key = launch.started.key;
        self.follow(key, &launch.started.moves);
        let sandbox = launch.started.sandbox.as_ref().map(|it| self.part_used(it, launch));
        let held = self.profiles.get(key).into_iter().flat_map(|profile| &profile.entries);
        let unrepeated =
            held.filter(|it| it.history.was_used_once() && launch.usage.get(it.file).is_none());
        self.files.suspect(unrepeated.map(|entry| entry.file));
        let coverage = launch.coverage();
        let is_confirmed = coverage.has_all_names && launch.went_as_forecast(0.9);
        self.amend(key, |profile| {
            profile.learn(&launch.usage, coverage);
            profile.sandbox = sandbox.map(Arc::new);
            let traces = u8::from(launch.most_hooks() == Hooks::SystemCalls);
            profile.traces_left =
                if is_confirmed { 0 } else { profile.traces_left.saturating_sub(traces) };
        });
    }

    /// `sandbox`, without the binds that `launch` used nothing of.
    fn part_used(&self, sandbox: &Sandbox, launch: &Launch) -> Sandbox {
        let names = || launch.usage.iter().filter_map(|(file, _)| self.name(file));
        let mut part = sandbox.clone();
        part.binds.retain(|bind| names().any(|name| below(&name.bytes, &bind.source).is_some()));
        part
    }

    /// Renames what the profile of `key` holds, one move after another.
    pub fn follow(&mut self, key: LaunchKey, moves: &[Move]) {
        for moved in moves.chunks(1) {
            let files = &mut self.files;
            let rename = |old| {
                let known = files.get(old)?;
                let known = Known { name: Move::rename(moved, &known.name)?, ..known.clone() };
                let new = known.name.id();
                files.adopt(known);
                files.suspect([old]);
                Some(new)
            };
            self.profiles.update(key, |profile| {
                profile.rename(rename);
                true
            });
            self.revision += 1;
        }
    }

    /// The files that `launch` has mapped unseen, and whose pages its profile does not know yet.
    pub fn unseen_files(&self, launch: &Launch) -> Vec<FileName> {
        let profile = self.profiles.get(launch.started.key);
        let unseen = launch.usage.iter().filter(|&(file, usage)| {
            let known = || profile.and_then(|profile| profile.entry(file));
            launch.is_worth_learning()
                && usage.is_unseen
                && (launch.is_learned_in_part || known().is_none_or(|old| old.stamp != usage.stamp))
        });
        unseen.filter_map(|(file, _)| self.name(file).cloned()).collect()
    }
}
