//! When a modelled device finishes a read.
//!
//! The device serves one request at a time. Each takes its transfer time or its slot in the
//! device's rate of requests, whichever is longer, plus the time to position a head if there is
//! one. Latency comes on top and overlaps between requests, so a deep queue hides it.

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Model {
    /// 7200 rpm, one head.
    Hdd,
    /// A network volume of 3000 requests a second.
    Cloud,
    /// SATA.
    Ssd,
}

const SETTLE_SECONDS: f64 = 1e-3;
const FULL_STROKE_SECONDS: f64 = 14e-3;
const HALF_TURN_SECONDS: f64 = 4.17e-3;
const PLATTER_BYTES: f64 = 500e9;

pub struct Device {
    bytes_per_second: f64,
    latency_seconds: f64,
    slot_seconds: f64,
    /// The offset under the head, if there is a head.
    head: Option<u64>,
    busy_until: f64,
}

impl Device {
    pub fn new(model: Model) -> Self {
        let (bytes_per_second, latency_seconds, slot_seconds, head) = match model {
            Model::Hdd => (150e6, 0.0, 0.0, Some(0)),
            Model::Cloud => (125e6, 1e-3, 1.0 / 3000.0, None),
            Model::Ssd => (520e6, 120e-6, 1.0 / 80_000.0, None),
        };
        Self { bytes_per_second, latency_seconds, slot_seconds, head, busy_until: 0.0 }
    }

    /// Queues a read that arrives at `now`, and returns when it completes, both in seconds.
    pub fn read(&mut self, now: f64, offset: u64, bytes: u32) -> f64 {
        let transfer = (f64::from(bytes) / self.bytes_per_second).max(self.slot_seconds);
        self.busy_until = self.busy_until.max(now) + transfer + self.positioning_seconds(offset);
        self.head = self.head.map(|_| offset + u64::from(bytes));
        self.busy_until + self.latency_seconds
    }

    /// A short forward gap passes under the head; anything else costs a seek and half a turn.
    fn positioning_seconds(&self, offset: u64) -> f64 {
        let Some(head) = self.head else { return 0.0 };
        let gap = offset.abs_diff(head) as f64;
        let seek =
            SETTLE_SECONDS + FULL_STROKE_SECONDS * (gap / PLATTER_BYTES).sqrt() + HALF_TURN_SECONDS;
        if offset >= head { seek.min(gap / self.bytes_per_second) } else { seek }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn assert_ms(seconds: f64, expected_ms: f64) {
        assert!((seconds * 1e3 - expected_ms).abs() < 1e-6, "{seconds} s is not {expected_ms} ms");
    }

    #[test]
    fn a_spinning_disk_streams_skips_and_seeks() {
        let mut hdd = Device::new(Model::Hdd);
        assert_ms(hdd.read(0.0, 0, 150_000), 1.0);
        assert_ms(hdd.read(0.0, 450_000, 150_000), 1.0 + 2.0 + 1.0);
        // A hundredth of the platter is a tenth of the stroke, either way.
        assert_ms(hdd.read(1.0, 5_000_600_000, 150_000) - 1.0, 1.0 + 1.4 + 4.17 + 1.0);
        assert_ms(hdd.read(2.0, 750_000, 150_000) - 2.0, 1.0 + 1.4 + 4.17 + 1.0);
    }

    #[test]
    fn a_deep_queue_hides_latency_but_not_the_request_rate() {
        let mut cloud = Device::new(Model::Cloud);
        let done: Vec<_> = (0..3000).map(|page| cloud.read(0.0, page * 8192, 4096)).collect();
        assert_ms(done[2999], 1000.0 + 1.0);
    }

    #[test]
    fn a_large_read_is_bound_by_bandwidth() {
        assert_ms(Device::new(Model::Cloud).read(0.0, 7, 1_250_000), 10.0 + 1.0);
        assert_ms(Device::new(Model::Ssd).read(0.0, 7, 520_000), 1.0 + 0.12);
    }
}
