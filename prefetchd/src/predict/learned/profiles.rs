//! Every profile, and the one to use for a launch.
//!
//! Each invocation has its own profile, so two scripts under one interpreter never blur. An
//! invocation not seen before borrows what its nearest relatives have in common.

use std::cmp::Reverse;
use std::num::NonZeroUsize;
use std::sync::Arc;

use foldhash::HashMap;
use lru::LruCache;

use super::fairness::{self, Claim};
use super::files::Files;
use super::profile::Profile;
use crate::predict::forecast::Forecast;
use crate::types::{FileId, LaunchKey, ProgramId};

/// Forecasts kept ready-made, so that an exec finds its plan without building it.
const READY_FORECASTS: NonZeroUsize = NonZeroUsize::new(48).unwrap();
/// Entries.
const SLOW_TO_BUILD_FROM: usize = 64;
const MAX_RELATIVES: usize = 4;
/// Per program and user. A compiler is hardly ever given the same arguments twice.
const MAX_ONE_OFFS: usize = 32;
/// The same with one subject, as when it is run from a new directory each time.
const MAX_LIKE_ONE_OFFS: usize = 8;
const MAX_INVOCATIONS: usize = 256;

/// The profiles of one program.
type Family = HashMap<LaunchKey, Profile>;

pub struct Profiles {
    families: HashMap<ProgramId, Family>,
    /// By the profiles that each was made from.
    ready: LruCache<Vec<LaunchKey>, Arc<Forecast>>,
    /// The files of one-offs that have been pushed out.
    released: Vec<FileId>,
    launches: u64,
    size_bytes: usize,
}

impl Default for Profiles {
    fn default() -> Self {
        Self {
            families: HashMap::default(),
            ready: LruCache::new(READY_FORECASTS),
            released: Vec::new(),
            launches: 0,
            size_bytes: 0,
        }
    }
}

impl Profiles {
    pub fn get(&self, key: LaunchKey) -> Option<&Profile> {
        self.families.get(&key.program)?.get(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LaunchKey, &Profile)> {
        self.families.values().flatten().map(|(&key, profile)| (key, profile))
    }

    pub fn len(&self) -> usize {
        self.families.values().map(Family::len).sum()
    }

    /// How many of `keys` have a profile.
    pub fn count_held<'a>(&self, keys: impl IntoIterator<Item = &'a LaunchKey>) -> usize {
        keys.into_iter().filter(|&&key| self.get(key).is_some()).count()
    }

    pub fn programs(&self) -> usize {
        self.families.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    /// How many invocations of `program` have been seen only once.
    pub fn one_offs(&self, program: ProgramId) -> usize {
        let profiles = self.families.get(&program).into_iter().flat_map(Family::values);
        profiles.filter(|profile| profile.launches <= 1).count()
    }

    /// The latest launch of each program that `is_meant`, the latest first.
    pub fn latest_of(&self, is_meant: impl Fn(ProgramId) -> bool) -> Vec<LaunchKey> {
        let families = self.families.iter().filter(|&(&program, _)| is_meant(program));
        let latest = families.filter_map(|(_, family)| {
            family.iter().map(|(&key, profile)| (Reverse(profile.last_launch), key)).min()
        });
        let mut latest: Vec<_> = latest.collect();
        latest.sort_unstable();
        latest.into_iter().map(|(_, key)| key).collect()
    }

    pub fn take_released(&mut self) -> Vec<FileId> {
        std::mem::take(&mut self.released)
    }

    /// Removes the profile of `key`, if its launch never came back.
    pub fn release_one_off(&mut self, key: LaunchKey) {
        if let Some(profile) = self.get(key).filter(|profile| profile.launches <= 1) {
            let files: Vec<_> = profile.files().collect();
            self.released.extend(files);
            self.remove(key);
        }
    }

    pub fn knows(&self, program: ProgramId) -> bool {
        self.families.contains_key(&program)
    }

    pub fn forecast(&mut self, key: LaunchKey, files: &Files) -> Option<Arc<Forecast>> {
        if let Some(ready) = self.ready.get([key].as_slice()) {
            return Some(Arc::clone(ready));
        }
        let forecast = Arc::new(self.get(key)?.forecast(files));
        self.ready.put(vec![key], Arc::clone(&forecast));
        Some(forecast)
    }

    /// Builds the forecasts of the latest large launches, which would otherwise wait for them.
    pub fn prepare(&mut self, files: &Files) {
        let large = self.iter().filter(|(_, profile)| profile.entries.len() >= SLOW_TO_BUILD_FROM);
        let mut latest: Vec<_> =
            large.map(|(key, profile)| (Reverse(worth(profile)), key)).collect();
        latest.sort_unstable();
        for (_, key) in latest.into_iter().take(READY_FORECASTS.get() / 2) {
            self.forecast(key, files);
        }
    }

    /// A forecast for an invocation that has no profile.
    pub fn borrow(&mut self, key: LaunchKey, files: &Files) -> Option<Arc<Forecast>> {
        let likeness = |other: &LaunchKey| {
            let (ours, theirs) = (key.invocation, other.invocation);
            (
                ours.arguments == theirs.arguments,
                ours.subject == theirs.subject,
                key.user == other.user,
            )
        };
        let profiles = self.families.get(&key.program)?;
        let nearest = profiles.keys().map(likeness).max()?;
        let mut relatives: Vec<_> =
            profiles.keys().copied().filter(|other| likeness(other) == nearest).collect();
        relatives.sort_unstable_by_key(|other| (Reverse(profiles[other].last_launch), *other));
        relatives.truncate(MAX_RELATIVES);
        if let [only] = relatives[..] {
            return self.forecast(only, files);
        }
        if let Some(ready) = self.ready.get(&relatives) {
            return Some(Arc::clone(ready));
        }
        let forecasts: Vec<_> =
            relatives.iter().filter_map(|&other| self.forecast(other, files)).collect();
        let common = Arc::new(Forecast::common_to(&forecasts));
        self.ready.put(relatives, Arc::clone(&common));
        Some(common)
    }

    /// Counts a launch of `key`, whose profile begins here if it has none.
    pub fn count_launch(&mut self, key: LaunchKey) {
        let launches = self.launches.saturating_add(1);
        self.launches = launches;
        self.adopt(key, Profile::default());
        if let Some(profile) = self.slot(key) {
            profile.launches = profile.launches.saturating_add(1);
            profile.last_launch = launches;
        }
    }

    /// Runs `change` on the profile of `key`; it returns whether the forecast is affected.
    pub fn update(&mut self, key: LaunchKey, change: impl FnOnce(&mut Profile) -> bool) {
        let Some(profile) = self.slot(key) else { return };
        let before = profile.size_bytes();
        if change(profile) {
            self.size_bytes = profile.size_bytes() + self.size_bytes - before;
            self.spoil(key);
        }
    }

    /// Adds a profile, unless `key` has one. Returns whether it did.
    pub fn adopt(&mut self, key: LaunchKey, profile: Profile) -> bool {
        if self.get(key).is_some() {
            return false;
        }
        self.make_room_in_family(key);
        self.launches = self.launches.max(profile.last_launch);
        self.size_bytes += profile.size_bytes();
        self.families.entry(key.program).or_default().insert(key, profile);
        true
    }

    pub fn remove(&mut self, key: LaunchKey) {
        let Some(family) = self.families.get_mut(&key.program) else { return };
        if let Some(profile) = family.remove(&key) {
            self.size_bytes -= profile.size_bytes();
        }
        if family.is_empty() {
            self.families.remove(&key.program);
        }
        self.spoil(key);
    }

    /// Drops the entries, and the programs, whose files fail `keep`.
    pub fn retain_files(&mut self, keep: impl Fn(FileId) -> bool) {
        for key in self.iter().map(|(key, _)| key).collect::<Vec<_>>() {
            self.update(key, |profile| {
                let before = profile.entries.len();
                profile.entries.retain(|entry| keep(entry.file));
                profile.entries.shrink_to_fit();
                profile.entries.len() < before
            });
            if !keep(key.program.0) {
                self.remove(key);
            }
        }
    }

    /// Drops an eighth of the profiles: one-offs first, then those unused for longest.
    pub fn evict(&mut self) {
        let claims = self.iter().map(|(key, profile)| Claim {
            owner: key.user,
            size_bytes: profile.size_bytes(),
            worth: worth(profile),
            key,
        });
        for key in fairness::victims(claims, self.size_bytes.div_ceil(8)) {
            self.remove(key);
        }
    }

    fn slot(&mut self, key: LaunchKey) -> Option<&mut Profile> {
        self.families.get_mut(&key.program)?.get_mut(&key)
    }

    fn make_room_in_family(&mut self, newcomer: LaunchKey) {
        let Some(family) = self.families.get(&newcomer.program) else { return };
        let own = || family.iter().filter(|(key, _)| key.user == newcomer.user);
        let one_offs = || own().filter(|(_, profile)| profile.launches <= 1);
        let alike =
            || one_offs().filter(|(key, _)| key.invocation.subject == newcomer.invocation.subject);
        let victim = if alike().count() >= MAX_LIKE_ONE_OFFS {
            alike().min_by_key(|(_, profile)| worth(profile))
        } else if one_offs().count() >= MAX_ONE_OFFS || own().count() >= MAX_INVOCATIONS {
            own().min_by_key(|(_, profile)| worth(profile))
        } else {
            None
        };
        if let Some((&key, _)) = victim {
            self.release_one_off(key);
            self.remove(key);
        }
    }

    fn spoil(&mut self, key: LaunchKey) {
        let sources = self.ready.iter().map(|(sources, _)| sources);
        for sources in sources.filter(|sources| sources.contains(&key)).cloned().collect::<Vec<_>>()
        {
            self.ready.pop(&sources);
        }
    }
}

fn worth(profile: &Profile) -> (bool, u64) {
    (profile.launches > 1, profile.last_launch)
}
