//! Time as a value, so that models read no clock.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Time since boot in the daemon, or since the start of a trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    pub nanos: u64,
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, later: Duration) -> Self {
        Self { nanos: self.nanos.saturating_add(later.as_nanos().try_into().unwrap_or(u64::MAX)) }
    }
}

/// Saturates, since events from different CPUs can arrive slightly out of order.
impl Sub for Timestamp {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanos.saturating_sub(earlier.nanos))
    }
}
