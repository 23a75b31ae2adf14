//! When a modelled disk finishes a read. The disks are the benchmark's.
//!
//! A disk serves one request at a time. Each takes its transfer time or its slot in the rate of
//! requests, whichever is longer, and the time to position a head if there is one. Latency comes on
//! top and overlaps between requests, so a deep queue hides it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use foldhash::HashMap;

use crate::plan::Speed;
use crate::types::{Bytes, Timestamp};

/// What a disk without a head has in hand at once.
const OVERLAPPING_REQUESTS: usize = 32;
const SNAPSHOT_BLOCK: Bytes = Bytes::kib(512);
/// Submitting a request, taking its interrupt and waking the reader. Fitted to the benchmark.
const KERNEL_LATENCY: Duration = Duration::from_micros(200);
/// To settle on a track, and half a turn at 7200 rpm.
const LEAST_SEEK: Duration = Duration::from_micros(1000 + 4170);
const FULL_STROKE: Duration = Duration::from_millis(14);
const PLATTER: Bytes = Bytes(500_000_000_000);

#[derive(Clone, Copy, Debug)]
pub struct DiskModel {
    pub name: &'static str,
    pub bytes_per_second: Bytes,
    pub latency: Duration,
    /// The least time that a request occupies the disk.
    slot: Duration,
    has_head: bool,
    /// How long each block takes to come from a snapshot, when it is first touched.
    restore: Option<Duration>,
}

impl DiskModel {
    pub const HDD: Self = Self {
        name: "hdd",
        bytes_per_second: Bytes(150_000_000),
        latency: Duration::ZERO,
        slot: Duration::ZERO,
        has_head: true,
        restore: None,
    };
    pub const CLOUD: Self = Self {
        name: "cloud",
        bytes_per_second: Bytes(125_000_000),
        latency: Duration::from_millis(1),
        slot: Duration::from_nanos(1_000_000_000 / 3000),
        has_head: false,
        restore: None,
    };
    pub const SSD: Self = Self {
        name: "ssd",
        bytes_per_second: Bytes(520_000_000),
        latency: Duration::from_micros(120),
        slot: Duration::from_nanos(1_000_000_000 / 80_000),
        ..Self::CLOUD
    };
    pub const LAZY: Self =
        Self { name: "lazy", restore: Some(Duration::from_millis(50)), ..Self::CLOUD };

    /// What the daemon would measure of it.
    pub fn speed(&self) -> Speed {
        let seek = if self.has_head { LEAST_SEEK } else { Duration::ZERO };
        let latency = KERNEL_LATENCY + self.latency + self.slot + seek;
        Speed::measured(latency.max(self.restore.unwrap_or_default()), self.has_head)
    }

    fn transfer(&self, size: Bytes) -> Duration {
        Duration::from_secs_f64(size.0 as f64 / self.bytes_per_second.0 as f64)
    }

    /// A short forward gap passes under the head. Anything else costs a seek.
    fn positioning(&self, from: Bytes, to: Bytes) -> Duration {
        if !self.has_head {
            return Duration::ZERO;
        }
        let gap = Bytes(from.0.abs_diff(to.0));
        let seek = LEAST_SEEK + FULL_STROKE.mul_f64((gap.0 as f64 / PLATTER.0 as f64).sqrt());
        if to >= from { seek.min(self.transfer(gap)) } else { seek }
    }
}

pub struct ModelledDisk {
    model: DiskModel,
    head: Bytes,
    busy_until: Timestamp,
    /// When each of the requests in hand ends.
    in_hand: BinaryHeap<Reverse<Timestamp>>,
    restored_at: HashMap<u64, Timestamp>,
}

impl ModelledDisk {
    pub fn new(model: DiskModel) -> Self {
        Self {
            model,
            head: Bytes::ZERO,
            busy_until: Timestamp::default(),
            in_hand: BinaryHeap::new(),
            restored_at: HashMap::default(),
        }
    }

    /// Queues a read, and returns when it will end. `now` never goes back.
    pub fn read(&mut self, position: Bytes, size: Bytes, now: Timestamp) -> Timestamp {
        let model = &self.model;
        let freed = (self.in_hand.len() == OVERLAPPING_REQUESTS).then(|| self.in_hand.pop());
        let taken = freed.flatten().map_or(now, |Reverse(freed)| freed.max(now));
        let service = model.transfer(size).max(model.slot) + model.positioning(self.head, position);
        self.busy_until = self.busy_until.max(taken) + service;
        self.head = position + size;
        let mut end = self.busy_until + model.latency;
        if let Some(restore) = model.restore {
            for block in position.0 / SNAPSHOT_BLOCK.0..self.head.0.div_ceil(SNAPSHOT_BLOCK.0) {
                end = end.max(*self.restored_at.entry(block).or_insert(taken + restore));
            }
        }
        self.in_hand.push(Reverse(end));
        end + KERNEL_LATENCY
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::DeviceClass;

    /// Milliseconds until the last of these pages, all asked for at once, has come.
    fn ms_for(model: DiskModel, positions_kib: impl IntoIterator<Item = u64>) -> u128 {
        let mut disk = ModelledDisk::new(model);
        let start = Timestamp::default();
        let ends =
            positions_kib.into_iter().map(|kib| disk.read(Bytes::kib(kib), Bytes::PAGE, start));
        (ends.max().unwrap() - start).as_millis()
    }

    #[test]
    fn a_cloud_volume_serves_3000_requests_a_second_and_their_latency_overlaps() {
        assert_eq!(ms_for(DiskModel::CLOUD, 0..3000), 1001);
    }

    #[test]
    fn a_head_passes_over_short_gaps_and_seeks_backwards() {
        assert_eq!(ms_for(DiskModel::HDD, (0..10).map(|at| at * 16)), 1);
        assert_eq!(ms_for(DiskModel::HDD, (0..10).rev().map(|at| at * 16)), 48);
    }

    #[test]
    fn a_snapshot_restores_each_block_once_and_32_at_a_time() {
        assert_eq!(ms_for(DiskModel::LAZY, (0..32).map(|block| block * 512)), 50);
        assert_eq!(ms_for(DiskModel::LAZY, (0..33).map(|block| block * 512)), 100);
        assert_eq!(ms_for(DiskModel::LAZY, [0; 33]), 51);
    }

    #[test]
    fn each_disk_is_of_the_class_that_the_daemon_would_find() {
        use DeviceClass::{Fast, Limited, Spinning};
        let disks = [DiskModel::HDD, DiskModel::CLOUD, DiskModel::SSD, DiskModel::LAZY];
        assert_eq!(disks.map(|disk| disk.speed().class), [Spinning, Limited, Fast, Limited]);
    }
}
