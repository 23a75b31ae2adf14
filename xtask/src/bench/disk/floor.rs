//! The least time in which a modelled device can deliver what a launch uses.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};

use super::model::{Device, FETCH_SECONDS, Model, OVERLAPPING_REQUESTS, SNAPSHOT_BLOCK_BYTES};

/// A request is not stretched over more gaps than this.
const MOST_GAPS: usize = 64;

/// Byte ranges of a device, in order and apart.
pub struct Extents(Vec<Range<u64>>);

impl Extents {
    /// From the disk server's log: an offset and a length on each line.
    pub fn load(log: &Path) -> Result<Self> {
        let parse = |line: &str| -> Result<Range<u64>> {
            let (offset, bytes) = line.split_once(' ').context("a line has no length")?;
            let offset: u64 = offset.parse()?;
            Ok(offset..offset + bytes.parse::<u64>()?)
        };
        let load = || fs::read_to_string(log)?.lines().map(parse).collect::<Result<_>>();
        load().map(Self::merge).with_context(|| log.display().to_string())
    }

    fn merge(mut reads: Vec<Range<u64>>) -> Self {
        reads.sort_by_key(|read| read.start);
        reads.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Self(reads)
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|extent| extent.end - extent.start).sum()
    }

    /// One sweep with a full queue, which reads through a gap wherever that is quicker.
    pub fn least_seconds(&self, model: Model) -> f64 {
        let device = Device::new(model);
        // The least time for the first so many extents.
        let mut least = vec![0.0];
        for (last, extent) in self.0.iter().enumerate() {
            let with_request_from = |first: usize| {
                let start = self.0[first].start;
                let head = first.checked_sub(1).map_or(0, |before| self.0[before].end);
                least[first] + device.service_seconds(head, start, extent.end - start)
            };
            let choices = (last.saturating_sub(MOST_GAPS)..=last).map(with_request_from);
            least.push(choices.fold(f64::INFINITY, f64::min));
        }
        let sweep = least[self.0.len()];
        if model == Model::Lazy { sweep.max(self.fetch_seconds()) } else { sweep }
    }

    fn fetch_seconds(&self) -> f64 {
        let blocks_of = |extent: &Range<u64>| {
            extent.start / SNAPSHOT_BLOCK_BYTES..extent.end.div_ceil(SNAPSHOT_BLOCK_BYTES)
        };
        let blocks: BTreeSet<_> = self.0.iter().flat_map(blocks_of).collect();
        blocks.len().div_ceil(OVERLAPPING_REQUESTS) as f64 * FETCH_SECONDS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages(count: u64, stride_bytes: u64) -> Extents {
        Extents::merge((0..count).map(|it| it * stride_bytes..it * stride_bytes + 4096).collect())
    }

    #[track_caller]
    fn assert_near(seconds: f64, expected: f64) {
        assert!((seconds / expected - 1.0).abs() < 0.02, "{seconds} s is not {expected} s");
    }

    #[test]
    fn what_is_read_twice_counts_once() {
        assert_eq!(Extents::merge(vec![20..30, 0..10, 5..8, 10..12]).0, [0..12, 20..30]);
    }

    #[test]
    fn near_pages_share_a_request_and_far_ones_do_not() {
        // Six pages and their five gaps just fill the slot of one request.
        assert_near(pages(3000, 8192).least_seconds(Model::Cloud), 500.0 * 11.0 * 4096.0 / 125e6);
        assert_near(pages(3000, 1 << 20).least_seconds(Model::Cloud), 1.0);
    }

    #[test]
    fn a_head_passes_over_short_gaps() {
        assert_near(pages(1000, 150_000).least_seconds(Model::Hdd), 1.0);
    }

    #[test]
    fn a_snapshot_gives_32_blocks_at_a_time() {
        assert_near(pages(320, 1 << 20).least_seconds(Model::Lazy), 0.5);
    }
}
