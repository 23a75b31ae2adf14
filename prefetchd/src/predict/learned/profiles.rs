//! Every profile, and the one to use for a launch.
//!
//! Each invocation has its own profile, so two scripts under one interpreter never blur. An
//! invocation not seen before borrows what its nearest relatives have in common.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::HashMap;

use super::fairness::{self, Claim};
use super::files::Files;
use super::profile::{Profile, Worth};
use crate::predict::forecast::Forecast;
use crate::types::{FileId, LaunchKey, Lru, ProgramId};

/// Forecasts that are kept built, so that an exec need not wait for that. They are more than
/// anticipation asks for in one round.
const READY_FORECASTS: usize = 48;
/// A new command borrows from this many others. More would hardly change what they have in common.
const MAX_RELATIVES: usize = 4;
/// For each program and user, the repeated commands that are kept, and the cold one-offs. An exec
/// without a profile passes over all of them.
const MAX_PROFILES_OF_EQUAL_WORTH: usize = 256;
/// The same for warm one-offs, as a compiler's are. They have cost no wait, and are learned again if
/// they come back.
const MAX_WARM_ONE_OFFS: usize = 32;
/// Of those, the ones with the same first operand, as from a new directory each time.
const MAX_LIKE_WARM_ONE_OFFS: usize = 8;
/// The commands without a profile that are recognised if they come back, in about 400 KB.
const REMEMBERED_COMMANDS: usize = 4096;
/// Of each, the sets of arguments. Their digests are short, so with more a new one would often match.
const REMEMBERED_ARGUMENTS: usize = 16;

/// The profiles of one program.
type Family = HashMap<LaunchKey, Profile>;

#[derive(Default)]
pub struct Profiles {
    families: HashMap<ProgramId, Family>,
    /// By the profiles that each was made from.
    ready: Lru<Vec<LaunchKey>, Arc<Forecast>, READY_FORECASTS>,
    /// The files of one-offs that have been pushed out.
    released: Vec<FileId>,
    /// The arguments of launches without a profile, the latest first, by the rest of their keys.
    seen: Lru<LaunchKey, Vec<u16>, REMEMBERED_COMMANDS>,
    launches: u64,
    size_bytes: usize,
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

    /// Notes a launch of `key`, and returns whether there has been one before.
    pub fn note_sighting(&mut self, mut key: LaunchKey) -> bool {
        self.get(key).is_some() || {
            let arguments = std::mem::take(&mut key.invocation.arguments);
            let earlier = self.seen.get_or_insert_mut(key, Vec::new);
            earlier.truncate(REMEMBERED_ARGUMENTS);
            earlier.insert(0, arguments);
            earlier[1..].contains(&arguments)
        }
    }

    /// Removes the profile of `key`, if its launch was warm and never came back.
    pub fn release_warm_one_off(&mut self, key: LaunchKey) {
        if self.get(key).is_some_and(|profile| profile.worth() == Worth::WarmOneOff) {
            self.release(key);
        }
    }

    fn release(&mut self, key: LaunchKey) {
        let files: Vec<_> = self.get(key).into_iter().flat_map(Profile::files).collect();
        self.released.extend(files);
        self.remove(key);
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

    /// The profiles of the same program that are most like `key`, the latest first.
    pub fn relatives_of(&self, key: LaunchKey) -> Vec<LaunchKey> {
        let likeness = |other: &LaunchKey| {
            let (ours, theirs) = (key.invocation, other.invocation);
            (
                ours.arguments == theirs.arguments,
                ours.subject == theirs.subject,
                ours == theirs,
                key.user == other.user,
            )
        };
        let Some(profiles) = self.families.get(&key.program) else { return Vec::new() };
        let nearest = profiles.keys().map(likeness).max();
        let mut relatives: Vec<_> =
            profiles.keys().copied().filter(|other| Some(likeness(other)) == nearest).collect();
        relatives.sort_unstable_by_key(|other| (Reverse(profiles[other].last_launch), *other));
        relatives.truncate(MAX_RELATIVES);
        relatives
    }

    /// What the profiles `relatives` have in common.
    pub fn common_forecast(
        &mut self,
        relatives: &[LaunchKey],
        files: &Files,
    ) -> Option<Arc<Forecast>> {
        if let [only] = relatives[..] {
            return self.forecast(only, files);
        }
        if let Some(ready) = self.ready.get(relatives) {
            return Some(Arc::clone(ready));
        }
        let forecasts: Vec<_> =
            relatives.iter().filter_map(|&other| self.forecast(other, files)).collect();
        let common = Arc::new(Forecast::common_to(&forecasts));
        self.ready.put(relatives.to_vec(), Arc::clone(&common));
        Some(common)
    }

    /// Counts a launch, whose profile begins here if it has none.
    pub fn count_launch(&mut self, key: LaunchKey, has_come_back: bool, is_cold: bool) {
        let launches = self.launches.saturating_add(1);
        self.launches = launches;
        self.adopt(key, Profile { launches: has_come_back.into(), ..Profile::untraced() });
        if let Some(profile) = self.slot(key) {
            profile.launches = profile.launches.saturating_add(1);
            profile.last_launch = launches;
            profile.has_been_cold |= is_cold;
        }
        self.trim_family(key);
    }

    /// Runs `change` on the profile of `key`; it returns whether the forecast is affected.
    pub fn update(&mut self, key: LaunchKey, change: impl FnOnce(&mut Profile) -> bool) {
        let Some(profile) = self.slot(key) else { return };
        let before = profile.size_bytes();
        if change(profile) {
            self.size_bytes = profile.size_bytes() + self.size_bytes - before;
            self.drop_forecasts_of(key);
        }
    }

    /// Adds a profile, unless `key` has one.
    pub fn adopt(&mut self, key: LaunchKey, profile: Profile) {
        if self.get(key).is_some() {
            return;
        }
        self.launches = self.launches.max(profile.last_launch);
        self.size_bytes += profile.size_bytes();
        self.families.entry(key.program).or_default().insert(key, profile);
    }

    pub fn remove(&mut self, key: LaunchKey) {
        let Some(family) = self.families.get_mut(&key.program) else { return };
        if let Some(profile) = family.remove(&key) {
            self.size_bytes -= profile.size_bytes();
        }
        if family.is_empty() {
            self.families.remove(&key.program);
        }
        self.drop_forecasts_of(key);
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

    /// Drops an eighth of the profiles: those of least worth, then those unused for longest.
    pub fn evict(&mut self) {
        let claims = self.iter().map(|(key, profile)| Claim {
            owner: key.user,
            size_bytes: profile.size_bytes(),
            worth: (profile.worth(), profile.last_launch),
            key,
        });
        for key in fairness::victims(claims, self.size_bytes.div_ceil(8)) {
            self.remove(key);
        }
    }

    fn slot(&mut self, key: LaunchKey) -> Option<&mut Profile> {
        self.families.get_mut(&key.program)?.get_mut(&key)
    }

    /// Holds the program and user of `key` to their limits. Only a profile of the same worth can
    /// make way for it.
    pub fn trim_family(&mut self, key: LaunchKey) {
        let Some(worth) = self.get(key).map(Profile::worth) else { return };
        let peers = self.families[&key.program].iter().filter(|(other, profile)| {
            **other != key && other.user == key.user && profile.worth() == worth
        });
        let peers: Vec<_> = peers.map(|(&other, profile)| (profile.last_launch, other)).collect();
        let alike = peers.iter().filter(|(_, it)| it.invocation.subject == key.invocation.subject);
        let oldest =
            if worth == Worth::WarmOneOff && alike.clone().count() >= MAX_LIKE_WARM_ONE_OFFS {
                alike.min()
            } else {
                let most = if worth == Worth::WarmOneOff {
                    MAX_WARM_ONE_OFFS
                } else {
                    MAX_PROFILES_OF_EQUAL_WORTH
                };
                peers.iter().min().filter(|_| peers.len() >= most)
            };
        oldest.into_iter().for_each(|&(_, oldest)| self.release(oldest));
    }

    fn drop_forecasts_of(&mut self, key: LaunchKey) {
        self.ready.retain(|sources, _| !sources.contains(&key));
    }
}
