//! Which launches without a profile are worth waking for. Most commands that are never seen again
//! come in streams, and of a stream a sample is enough.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::types::{LaunchKey, ProgramId, Timestamp};

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// For the whole machine: this many at once, and then one in each interval.
const BURST: u32 = 12;
const INTERVAL: Duration = Duration::from_secs(10);
/// A program with this many invocations that never came back is given others as a rule.
const STREAM_FROM_ONE_OFFS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sighting {
    /// It has been launched before, so it is no one-off.
    Repeated,
    Sampled,
    Skipped,
}

pub struct Strangers {
    /// Between samples of one program's stream.
    stream_interval: Duration,
    /// Whether a stream that is known from before a restart gets a sample straight away.
    samples_at_once: bool,
    seen: LruCache<LaunchKey, ()>,
    last_samples: LruCache<ProgramId, Timestamp>,
    /// When the machine's burst will be whole again.
    rested_at: Timestamp,
}

impl Strangers {
    pub fn warm() -> Self {
        Self::new(Duration::from_secs(600), false)
    }

    pub fn cold() -> Self {
        Self::new(Duration::from_secs(60), true)
    }

    fn new(stream_interval: Duration, samples_at_once: bool) -> Self {
        Self {
            stream_interval,
            samples_at_once,
            seen: LruCache::sparse(REMEMBERED),
            last_samples: LruCache::sparse(REMEMBERED),
            rested_at: Timestamp::default(),
        }
    }

    /// `one_offs` are the invocations of the same program that have been seen only once.
    pub fn sight(&mut self, key: LaunchKey, one_offs: usize, now: Timestamp) -> Sighting {
        if self.seen.put(key, ()).is_some() {
            return Sighting::Repeated;
        }
        if !self.samples_at_once {
            self.last_samples.get_or_insert(key.program, || now);
        }
        let last_sample = self.last_samples.get(&key.program);
        let is_too_soon = one_offs >= STREAM_FROM_ONE_OFFS
            && last_sample.is_some_and(|&last| now - last < self.stream_interval);
        if is_too_soon || self.rested_at - now > (BURST - 1) * INTERVAL {
            return Sighting::Skipped;
        }
        self.rested_at = self.rested_at.max(now) + INTERVAL;
        self.last_samples.put(key.program, now);
        Sighting::Sampled
    }

    /// A sample that turns out to be launched again was not wasted, and is given back.
    pub fn note_return(&mut self, key: LaunchKey) {
        if self.seen.pop(&key).is_some() {
            self.rested_at.nanos = self.rested_at.nanos.saturating_sub(INTERVAL.as_nanos() as u64);
        }
    }
}
