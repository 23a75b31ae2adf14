//! The probes' clock, which stands still while the machine is suspended.

use std::time::Duration;

use nix::time::ClockId;

use crate::types::Timestamp;

pub fn now() -> Timestamp {
    Timestamp::default() + read(ClockId::CLOCK_MONOTONIC)
}

/// In all, since the boot.
pub fn time_suspended() -> Duration {
    read(ClockId::CLOCK_BOOTTIME).saturating_sub(read(ClockId::CLOCK_MONOTONIC))
}

fn read(clock: ClockId) -> Duration {
    clock.now().map_or(Duration::ZERO, Duration::from)
}

/// Since the boot, with any time that the machine was suspended.
pub fn uptime() -> Duration {
    read(ClockId::CLOCK_BOOTTIME)
}
