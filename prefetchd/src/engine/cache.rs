//! Which launches are known to be cached, so that a warm one costs no look at its files, and a
//! frequent one not even a wake-up.

use std::sync::{Arc, Weak};

use super::message::Command;
use crate::predict::Forecast;
use crate::types::{LaunchKey, Lru, ProgramId};

/// More than run between two evictions on a busy machine. Forgetting one costs a look at its files.
const REMEMBERED: usize = 256;
/// After this many launches in a row that needed nothing, a program's execs stop waking the daemon.
/// The next cold one is then heard of only at its first miss.
const WARM_FROM_LAUNCHES: u8 = 3;

/// What was found cached after [`CacheState::watch`] is still cached while this stays the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch {
    evictions: u64,
    pub mount_changes: u64,
}

#[derive(Default)]
pub struct CacheState {
    epoch: Epoch,
    is_watching: bool,
    /// The forecast that was found cached for each launch, and when.
    forecasts: Lru<LaunchKey, (Weak<Forecast>, Epoch), REMEMBERED>,
    /// Launches in a row that needed nothing, and when the probes were last told of that.
    programs: Lru<ProgramId, (u8, Option<Epoch>), REMEMBERED>,
    commands: Vec<Command>,
}

impl CacheState {
    pub fn take_commands(&mut self) -> Vec<Command> {
        std::mem::take(&mut self.commands)
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Makes sure that the next eviction changes the epoch, and returns the present one.
    pub fn watch(&mut self) -> Epoch {
        if !std::mem::replace(&mut self.is_watching, true) {
            self.commands.push(Command::WatchEvictions);
        }
        self.epoch
    }

    pub fn note_eviction(&mut self) {
        self.epoch.evictions += 1;
        self.is_watching = false;
    }

    pub fn note_mount_change(&mut self) {
        self.epoch.mount_changes += 1;
    }

    /// `epoch` is from before the forecast was looked at.
    pub fn note_warm(&mut self, key: LaunchKey, forecast: &Arc<Forecast>, epoch: Epoch) {
        self.forecasts.put(key, (Arc::downgrade(forecast), epoch));
    }

    pub fn is_warm(&mut self, key: LaunchKey, forecast: &Arc<Forecast>) -> bool {
        self.forecasts.get(&key).is_some_and(|(found, then)| {
            *then == self.epoch && found.ptr_eq(&Arc::downgrade(forecast))
        })
    }

    /// Whether a job has found it cached before, whatever has been evicted since.
    pub fn has_been_warm(&self, key: LaunchKey, forecast: &Arc<Forecast>) -> bool {
        self.forecasts.peek(&key).is_some_and(|(found, _)| found.ptr_eq(&Arc::downgrade(forecast)))
    }

    pub fn forget_warm(&mut self) {
        self.forecasts.clear();
    }

    /// Counts a launch of `program` that was neither read for nor traced.
    pub fn note_warm_launch(&mut self, program: ProgramId) {
        let epoch = self.watch();
        let (count, told) = self.programs.get_or_insert_mut(program, || (0, None));
        *count = count.saturating_add(1);
        if *count >= WARM_FROM_LAUNCHES && told.replace(epoch) != Some(epoch) {
            self.commands.push(Command::SetWarm(program, true));
        }
    }

    pub fn note_other_launch(&mut self, program: ProgramId) {
        if let Some((_, Some(_))) = self.programs.pop(&program) {
            self.commands.push(Command::SetWarm(program, false));
        }
    }

    /// Whether the execs of `program` do not wake the daemon, and so are heard of many at a time.
    pub fn is_warm_program(&self, program: ProgramId) -> bool {
        self.programs.peek(&program).is_some_and(|&(_, told)| told == Some(self.epoch))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::forecast_of;
    use crate::types::{FileId, Invocation, Uid};

    #[test]
    fn a_forecast_is_warm_until_an_eviction_which_is_asked_for_once() {
        let mut cache = CacheState::default();
        let program = ProgramId(FileId(1));
        let key = LaunchKey { program, invocation: Invocation::default(), user: Uid::ROOT };
        let forecast = forecast_of(&["/a"]);
        cache.watch();
        let epoch = cache.watch();
        cache.note_warm(key, &forecast, epoch);
        assert!(cache.is_warm(key, &forecast) && !cache.is_warm(key, &forecast_of(&["/a"])));
        assert_eq!(cache.take_commands().len(), 1);

        cache.note_eviction();
        cache.note_warm(key, &forecast, epoch);
        assert!(!cache.is_warm(key, &forecast), "the look began before the eviction");
    }
}
