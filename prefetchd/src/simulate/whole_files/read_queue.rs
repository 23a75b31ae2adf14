//! The disk of the timed mode: one queue, first come first served, so that a prefetch can be
//! late, or hold up a read that is needed now.

use std::time::Duration;

use crate::types::{Bytes, Probability, Timestamp};

#[derive(Clone, Copy, Debug)]
pub struct ServiceTimes {
    pub bytes_per_second: Bytes,
    /// How long each request occupies the device besides its transfer: a seek, an IOPS limit.
    pub per_request: Duration,
    /// A further wait, during which the device serves others.
    pub latency: Duration,
}

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub service: ServiceTimes,
    /// Requests arrive at their recorded times, as from many independent users. Otherwise the
    /// trace stands still while it waits, as one program does.
    pub is_open_loop: bool,
}

pub struct ReadQueue {
    timing: Timing,
    start: Option<Timestamp>,
    now: Duration,
    busy_until: Duration,
    /// How long the device would have been busy without prefetching.
    demanded: Duration,
    /// How long those reads would have taken on an idle device.
    demanded_wait: Duration,
    pub stalled: Duration,
}

impl ReadQueue {
    pub fn new(timing: Timing) -> Self {
        let zero = Duration::ZERO;
        Self {
            timing,
            start: None,
            now: zero,
            busy_until: zero,
            demanded: zero,
            demanded_wait: zero,
            stalled: zero,
        }
    }

    pub fn advance(&mut self, time: Timestamp) {
        let lag = if self.timing.is_open_loop { Duration::ZERO } else { self.stalled };
        self.now = self.now.max((time - *self.start.get_or_insert(time)).saturating_add(lag));
    }

    fn service(&self, size: Bytes) -> Duration {
        let ServiceTimes { bytes_per_second, per_request, .. } = self.timing.service;
        let transfer = Duration::try_from_secs_f64(size.0 as f64 / bytes_per_second.0 as f64);
        transfer.unwrap_or(Duration::MAX).saturating_add(per_request)
    }

    /// Queues a read, and returns when it will end.
    pub fn read(&mut self, size: Bytes) -> Duration {
        self.busy_until = self.busy_until.max(self.now).saturating_add(self.service(size));
        self.busy_until.saturating_add(self.timing.service.latency)
    }

    /// Returns whether there was any wait.
    pub fn wait_until(&mut self, ready: Duration) -> bool {
        let wait = ready.saturating_sub(self.now);
        self.stalled = self.stalled.saturating_add(wait);
        if !self.timing.is_open_loop {
            self.now += wait;
        }
        !wait.is_zero()
    }

    /// Counts a read that would have been a miss without prefetching.
    pub fn note_demand(&mut self, size: Bytes) {
        let (service, latency) = (self.service(size), self.timing.service.latency);
        self.demanded = self.demanded.saturating_add(service);
        self.demanded_wait = self.demanded_wait.saturating_add(service).saturating_add(latency);
    }

    /// Tuah's ρ′: how busy the device would be without prefetching.
    pub fn utilisation(&self) -> Probability {
        let elapsed = if self.timing.is_open_loop {
            self.now
        } else {
            self.now.saturating_sub(self.stalled).saturating_add(self.demanded_wait)
        };
        Probability::new(self.demanded.div_duration_f32(elapsed))
    }
}
