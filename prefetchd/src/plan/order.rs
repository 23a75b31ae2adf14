//! The order in which a device is asked for a plan.
//!
//! The plan is cut into windows by time of first use, so that the first file needed never waits
//! for the last. Within a window all of a file's ranges go together, and gaps are joined where a
//! request costs more than the bytes. A disk that spins is ordered by `sweep` instead.

use foldhash::HashMap;

use super::select::Read;
use crate::config::DeviceClass;
use crate::predict::Rank;
use crate::types::{Bytes, PageRange, PageSet, Probability};

#[derive(Clone, Copy, Debug)]
pub struct Tactics {
    /// Gaps up to this size are read along with their neighbours.
    pub join_gap: Bytes,
    /// How much is asked for before waiting for the batch before it. The device is never idle, and
    /// a read that was not foreseen waits behind two batches at most.
    pub batch: Option<Bytes>,
    /// Each window is twice the one before, up to the largest.
    first_window: Bytes,
    largest_window: Bytes,
}

impl Tactics {
    pub fn of(class: DeviceClass) -> Self {
        let mib = Bytes::mib;
        let (join_gap, batch, first_window, largest_window) = match class {
            DeviceClass::Spinning => (Bytes::kib(128), Some(mib(8)), mib(4096), mib(4096)),
            DeviceClass::Limited => (Bytes::kib(32), Some(mib(1)), mib(2), mib(4)),
            DeviceClass::Fast => (Bytes::ZERO, None, mib(1), mib(4)),
        };
        Self { join_gap, batch, first_window, largest_window }
    }

    /// Cuts `reads`, which are in order of first use, into windows.
    pub fn windows(&self, reads: &[Read]) -> Vec<Vec<Visit>> {
        let mut windows: Vec<Vec<Visit>> = Vec::new();
        let mut places = HashMap::default();
        let (mut size, mut room) = (self.first_window, Bytes::ZERO);
        for read in reads {
            let mut rest = read.pages;
            while !rest.is_empty() {
                if room == Bytes::ZERO {
                    windows.push(Vec::new());
                    places.clear();
                    (room, size) = (size, (size + size).min(self.largest_window));
                }
                let part = PageRange::new(rest.start, rest.start + rest.len().min(room.pages()));
                (rest.start, room) = (part.end, room.saturating_sub(part.bytes()));
                let Some(window) = windows.last_mut() else { break };
                let place = *places.entry(read.item).or_insert_with(|| {
                    window.push(Visit { item: read.item, rank: read.rank, ranges: Vec::new() });
                    window.len() - 1
                });
                window[place].ranges.push((part, read.chance));
            }
        }
        windows
    }
}

/// What one window wants of one file.
#[derive(Clone, Debug, PartialEq)]
pub struct Visit {
    /// An index into the forecast's items.
    pub item: usize,
    pub rank: Rank,
    ranges: Vec<(PageRange, Probability)>,
}

impl Visit {
    /// A file or a path of which only the metadata is wanted.
    pub fn without_pages(item: usize, rank: Rank) -> Self {
        Self { item, rank, ranges: Vec::new() }
    }

    pub fn pages_above(&self, threshold: Probability) -> PageSet {
        self.ranges
            .iter()
            .filter(|&&(_, chance)| chance > threshold)
            .map(|&(pages, _)| pages)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn windows_hold_every_page_once_and_start_small(lengths in prop::collection::vec((0..5usize, 1..3000u32), 1..30)) {
            let reads: Vec<_> = lengths.iter().zip(0..).map(|(&(item, len), at)| Read {
                item,
                pages: PageRange::new(at * 4000, at * 4000 + len),
                rank: Rank(at),
                chance: Probability::CERTAIN,
            }).collect();
            let tactics = Tactics::of(DeviceClass::Limited);
            let size = |window: &Vec<Visit>| window.iter().map(|visit| visit.pages_above(Probability::NEVER).bytes()).sum();
            let sizes: Vec<Bytes> = tactics.windows(&reads).iter().map(size).collect();
            prop_assert!(sizes[0] <= tactics.first_window);
            prop_assert_eq!(sizes.into_iter().sum::<Bytes>(), reads.iter().map(|read| read.pages.bytes()).sum());
        }
    }
}
