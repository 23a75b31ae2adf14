//! Which forecasts are known to be cached, so that a warm launch costs no look at its files.

use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};

use lru::LruCache;

use super::message::Command;
use crate::predict::Forecast;

const WARM_FORECASTS: NonZeroUsize = NonZeroUsize::new(128).unwrap();

/// What was found cached after [`CacheState::watch`] is still cached while this stays the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch {
    evictions: u64,
    pub mount_changes: u64,
}

pub struct CacheState {
    epoch: Epoch,
    is_watching: bool,
    /// By the forecast's address, which the weak pointer keeps from being reused.
    warm: LruCache<usize, (Weak<Forecast>, Epoch)>,
}

impl Default for CacheState {
    fn default() -> Self {
        Self { epoch: Epoch::default(), is_watching: false, warm: LruCache::new(WARM_FORECASTS) }
    }
}

impl CacheState {
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Makes sure that the next eviction changes the epoch, and returns the present one.
    pub fn watch(&mut self, commands: &mut Vec<Command>) -> Epoch {
        if !std::mem::replace(&mut self.is_watching, true) {
            commands.push(Command::WatchEvictions);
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
    pub fn note_warm(&mut self, forecast: &Arc<Forecast>, epoch: Epoch) {
        self.warm.put(Arc::as_ptr(forecast).addr(), (Arc::downgrade(forecast), epoch));
    }

    pub fn is_warm(&mut self, forecast: &Arc<Forecast>) -> bool {
        self.warm.get(&Arc::as_ptr(forecast).addr()).is_some_and(|&(_, then)| then == self.epoch)
    }

    pub fn forget_warm(&mut self) {
        self.warm.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::forecast_of;

    #[test]
    fn a_forecast_is_warm_until_an_eviction_which_is_asked_for_once() {
        let mut cache = CacheState::default();
        let mut commands = Vec::new();
        let forecast = forecast_of(&["/a"]);
        cache.watch(&mut commands);
        let epoch = cache.watch(&mut commands);
        cache.note_warm(&forecast, epoch);
        assert!(cache.is_warm(&forecast) && !cache.is_warm(&forecast_of(&["/a"])));
        assert_eq!(commands.len(), 1);

        cache.note_eviction();
        cache.note_warm(&forecast, epoch);
        assert!(!cache.is_warm(&forecast), "the look began before the eviction");
    }
}
