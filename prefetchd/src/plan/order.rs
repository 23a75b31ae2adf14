//! The order in which a device is asked for a plan.
//!
//! The plan is cut into windows by time of first use, so that the first file needed never waits
//! for the last. Within a window the device's own economy rules: all of a file's ranges go together,
//! gaps are joined where a request costs more than the bytes, and a disk that spins is swept once.

use foldhash::HashMap;

use super::select::Read;
use crate::config::DeviceClass;
use crate::predict::Rank;
use crate::types::{Bytes, PageRange, PageSet, Probability};

#[derive(Clone, Copy, Debug)]
pub struct Tactics {
    /// Gaps up to this size are read along with their neighbours.
    pub join_gap: Bytes,
    first_window: Bytes,
    /// Each window is this many times the one before, up to the largest.
    growth: u64,
    largest_window: Bytes,
}

impl Tactics {
    pub fn of(class: DeviceClass) -> Self {
        let (join_gap, first_window, growth, largest_window) = match class {
            DeviceClass::Spinning => (Bytes::kib(128), Bytes::mib(4), 64, Bytes::mib(256)),
            DeviceClass::Limited => (Bytes::kib(32), Bytes::mib(2), 2, Bytes::mib(16)),
            DeviceClass::Fast => (Bytes::ZERO, Bytes::mib(1), 2, Bytes::mib(4)),
        };
        Self { join_gap, first_window, growth, largest_window }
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
                    (room, size) = (size, Bytes(size.0 * self.growth).min(self.largest_window));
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

/// A stretch of a file that is contiguous on its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub pages: PageRange,
    pub position: Bytes,
}

/// Splits `pages` where it is not contiguous on the device, and says where each part lies.
/// What no extent covers, a hole or a file that cannot be mapped, lies at `fallback`.
pub fn place(pages: &PageSet, extents: &[Extent], fallback: Bytes) -> Vec<Extent> {
    let mut placed = Vec::new();
    for extent in extents {
        placed.extend(pages.within(extent.pages).map(|part| Extent {
            pages: part,
            position: extent.position + Bytes::of_pages(part.start - extent.pages.start),
        }));
    }
    let mapped: PageSet = extents.iter().map(|extent| extent.pages).collect();
    let unmapped = pages.ranges().iter().flat_map(|&range| mapped.missing(range));
    placed.extend(unmapped.map(|pages| Extent { pages, position: fallback }));
    placed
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

    #[test]
    fn a_range_is_split_where_the_file_is_fragmented() {
        let extent = |start, end, kib| Extent {
            pages: PageRange::new(start, end),
            position: Bytes::kib(kib),
        };
        let wanted = PageSet::from_iter([PageRange::new(2, 25)]);
        assert_eq!(
            place(&wanted, &[extent(0, 10, 4000), extent(10, 20, 400)], Bytes::ZERO),
            [extent(2, 10, 4008), extent(10, 20, 400), extent(20, 25, 0)]
        );
    }
}
