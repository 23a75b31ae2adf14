//! The order in which a device is asked for a plan.
//!
//! The plan is cut into windows by time of first use, so that the first file needed never waits
//! for the last. Within a window all of a file's ranges go together, and gaps are joined where a
//! request costs more than the bytes. A disk that spins is ordered by the `elevator` instead.

use foldhash::HashMap;

use crate::predict::RankedRange;
use crate::types::{Bytes, DeviceClass, PageRange, PageSet, Probability, Rank};

/// One opening of a file, or one look-up.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    /// An index into the forecast's items.
    pub item: usize,
    pub rank: Rank,
    /// Empty where only the metadata is wanted.
    pub ranges: Vec<RankedRange>,
}

impl Step {
    pub fn pages_above(&self, threshold: Probability) -> PageSet {
        let likely = self.ranges.iter().filter(|range| range.chance > threshold);
        likely.map(|range| range.pages).collect()
    }
}

/// Gaps up to this size are read along with their neighbours.
pub fn join_gap(class: DeviceClass) -> Bytes {
    match class {
        DeviceClass::Spinning => Bytes::kib(128),
        DeviceClass::Limited => Bytes::kib(32),
        DeviceClass::Fast => Bytes::ZERO,
    }
}

/// The order in which to read a layout. Inode tables come in large pieces and directories in small
/// ones, so a device that does not seek gets them mixed, to use its bandwidth and its requests at once.
pub fn sweep(class: DeviceClass, pages: &PageSet) -> Vec<PageRange> {
    const STREAMS: usize = 16;
    let ranges = pages.ranges();
    let stride =
        if class == DeviceClass::Spinning { ranges.len() } else { ranges.len().div_ceil(STREAMS) };
    (0..stride).flat_map(|first| ranges[first..].iter().step_by(stride).copied()).collect()
}

/// Each window is twice the one before, up to the largest.
fn window_sizes(class: DeviceClass) -> impl Iterator<Item = Bytes> {
    let [first, largest] = match class {
        DeviceClass::Spinning => [4096, 4096],
        DeviceClass::Limited => [2, 4],
        DeviceClass::Fast => [1, 4],
    }
    .map(Bytes::mib);
    std::iter::successors(Some(first), move |&size| Some((size + size).min(largest)))
}

/// Cuts `ranges`, which are in order of first use, into windows.
pub fn windows(class: DeviceClass, ranges: &[(usize, RankedRange)]) -> Vec<Vec<Step>> {
    let mut windows: Vec<Vec<Step>> = Vec::new();
    let mut places = HashMap::default();
    let mut sizes = window_sizes(class);
    let mut room = Bytes::ZERO;
    for &(item, range) in ranges {
        let mut rest = range.pages;
        while !rest.is_empty() {
            if room == Bytes::ZERO {
                windows.push(Vec::new());
                places.clear();
                room = sizes.next().unwrap_or(Bytes::PAGE);
            }
            let pages = PageRange::new(rest.start, rest.start + rest.len().min(room.pages()));
            let rank = Rank(range.rank.0.saturating_add(pages.start - range.pages.start));
            rest.start = pages.end;
            room = room.saturating_sub(pages.bytes());
            let Some(window) = windows.last_mut() else { break };
            let place = *places.entry(item).or_insert_with(|| {
                window.push(Step { item, rank, ranges: Vec::new() });
                window.len() - 1
            });
            window[place].ranges.push(RankedRange { pages, rank, ..range });
        }
    }
    windows
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn windows_hold_every_page_once_and_start_small(lengths in prop::collection::vec((0..5usize, 1..3000u32), 1..30)) {
            let ranges: Vec<_> = lengths.iter().zip(0..).map(|(&(item, len), at)| (item, RankedRange {
                pages: PageRange::new(at * 4000, at * 4000 + len),
                rank: Rank(at),
                chance: Probability::CERTAIN,
            })).collect();
            let size = |window: &Vec<Step>| window.iter().map(|step| step.pages_above(Probability::NEVER).bytes()).sum();
            let sizes: Vec<Bytes> = windows(DeviceClass::Limited, &ranges).iter().map(size).collect();
            prop_assert!(sizes[0] <= Bytes::mib(2));
            prop_assert_eq!(sizes.into_iter().sum::<Bytes>(), ranges.iter().map(|(_, range)| range.pages.bytes()).sum());
        }
    }
}
