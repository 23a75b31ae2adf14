//! When a modelled device finishes a read.
//!
//! The device serves one request at a time. Each takes its transfer time or its slot in the
//! device's rate of requests, whichever is longer, plus the time to position a head if there is
//! one. Latency comes on top and overlaps between requests, so a deep queue hides it.

use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Model {
    /// 7200 rpm, one head.
    Hdd,
    /// A network volume of 3000 requests a second.
    Cloud,
    /// The same, with 16,000 requests a second and 500 MB/s.
    CloudFast,
    /// SATA.
    Ssd,
    /// The cloud volume, restored from a snapshot: each block is fetched when first touched.
    Lazy,
}

/// How many requests a device without a head has in hand at once.
pub const OVERLAPPING_REQUESTS: usize = 32;
pub const SNAPSHOT_BLOCK_BYTES: u64 = 512 << 10;
pub const FETCH_SECONDS: f64 = 50e-3;
const SETTLE_SECONDS: f64 = 1e-3;
const FULL_STROKE_SECONDS: f64 = 14e-3;
const HALF_TURN_SECONDS: f64 = 4.17e-3;
const PLATTER_BYTES: f64 = 500e9;

pub struct Device {
    model: Model,
    bytes_per_second: f64,
    latency_seconds: f64,
    slot_seconds: f64,
    /// Where the last read ended.
    head: u64,
    busy_until: f64,
    /// When each block of the snapshot that has been touched is there.
    fetched_at: HashMap<u64, f64>,
}

impl Device {
    pub fn new(model: Model) -> Self {
        let (bytes_per_second, latency_seconds, slot_seconds) = match model {
            Model::Hdd => (150e6, 0.0, 0.0),
            Model::Cloud | Model::Lazy => (125e6, 1e-3, 1.0 / 3000.0),
            Model::CloudFast => (500e6, 1e-3, 1.0 / 16_000.0),
            Model::Ssd => (520e6, 120e-6, 1.0 / 80_000.0),
        };
        let fetched_at = HashMap::new();
        Self {
            model,
            bytes_per_second,
            latency_seconds,
            slot_seconds,
            head: 0,
            busy_until: 0.0,
            fetched_at,
        }
    }

    /// Queues a read that arrives at `now`, and returns when it completes, both in seconds.
    pub fn read(&mut self, now: f64, offset: u64, bytes: u32) -> f64 {
        let service = self.service_seconds(self.head, offset, bytes.into());
        self.busy_until = self.busy_until.max(now) + service;
        self.head = offset + u64::from(bytes);
        let mut done = self.busy_until + self.latency_seconds;
        if self.model == Model::Lazy {
            for block in offset / SNAPSHOT_BLOCK_BYTES..self.head.div_ceil(SNAPSHOT_BLOCK_BYTES) {
                done = done.max(*self.fetched_at.entry(block).or_insert(now + FETCH_SECONDS));
            }
        }
        done
    }

    /// Restores the volume from its snapshot anew.
    pub fn restore(&mut self) {
        self.fetched_at.clear();
    }

    /// How long a read keeps the device from others, if the one before it ended at `head`.
    pub fn service_seconds(&self, head: u64, offset: u64, bytes: u64) -> f64 {
        let transfer = (bytes as f64 / self.bytes_per_second).max(self.slot_seconds);
        transfer
            + if self.model == Model::Hdd { self.positioning_seconds(head, offset) } else { 0.0 }
    }

    /// A short forward gap passes under the head; anything else costs a seek and half a turn.
    fn positioning_seconds(&self, head: u64, offset: u64) -> f64 {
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
    fn a_snapshot_fetches_each_block_once_until_it_is_restored() {
        let mut lazy = Device::new(Model::Lazy);
        assert_ms(lazy.read(0.0, 0, 4096), 50.0);
        assert_ms(lazy.read(0.01, 8192, 4096), 50.0);
        assert_ms(lazy.read(1.0, 0, 125_000) - 1.0, 1.0 + 1.0);
        assert_ms(lazy.read(2.0, SNAPSHOT_BLOCK_BYTES - 4096, 8192) - 2.0, 50.0);
        lazy.restore();
        assert_ms(lazy.read(3.0, 0, 4096) - 3.0, 50.0);
    }

    #[test]
    fn a_large_read_is_bound_by_bandwidth() {
        assert_ms(Device::new(Model::Cloud).read(0.0, 7, 1_250_000), 10.0 + 1.0);
        assert_ms(Device::new(Model::Ssd).read(0.0, 7, 520_000), 1.0 + 0.12);
    }
}
