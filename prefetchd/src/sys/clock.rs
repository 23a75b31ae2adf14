//! The probes' clock.

use std::time::Duration;

use nix::time::ClockId;

use crate::types::Timestamp;

pub fn now() -> Timestamp {
    Timestamp::default() + ClockId::CLOCK_MONOTONIC.now().map_or(Duration::ZERO, Duration::from)
}
