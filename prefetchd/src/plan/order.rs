//! The order in which a device is asked for a plan.
//!
//! The plan is cut into windows by time of first use, so that the first file needed never waits
//! for the last. Within a window all of a file's ranges go together, and gaps are joined where a
//! request costs more than the bytes. A disk that spins is ordered by the `elevator` instead.

use foldhash::HashMap;

use super::select;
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

/// Gaps up to this size cost less to read than the request that skipping them would add.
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
    // The layout is read at this many places in turn: more mix it better, and fewer stay more
    // sequential.
    const STREAMS: usize = 16;
    let ranges = pages.ranges();
    let stride =
        if class == DeviceClass::Spinning { ranges.len() } else { ranges.len().div_ceil(STREAMS) };
    (0..stride).flat_map(|first| ranges[first..].iter().step_by(stride).copied()).collect()
}

/// Cuts `ranges`, which are in order of first use, into windows, each twice the one before.
pub fn windows(class: DeviceClass, ranges: &[(usize, RankedRange)]) -> Vec<Vec<Step>> {
    // Small windows keep closer to the order of use, and large ones open each file less often.
    let (mut size, largest) = match class {
        DeviceClass::Spinning => (Bytes::mib(4096), Bytes::mib(4096)),
        DeviceClass::Limited => (Bytes::mib(2), Bytes::mib(4)),
        DeviceClass::Fast => (Bytes::mib(1), Bytes::mib(4)),
    };
    let (mut windows, mut window, mut room) = (Vec::new(), Vec::new(), size);
    let mut places = HashMap::default();
    for &(item, range) in ranges {
        let mut rest = range.pages;
        while !rest.is_empty() {
            if room == Bytes::ZERO {
                windows.push(std::mem::take(&mut window));
                places.clear();
                size = (size + size).min(largest);
                room = size;
            }
            let pages = select::spend(&mut room, rest);
            let rank = Rank(range.rank.0.saturating_add(pages.start - range.pages.start));
            rest.start = pages.end;
            let place = *places.entry(item).or_insert_with(|| {
                window.push(Step { item, rank, ranges: Vec::new() });
                window.len() - 1
            });
            window[place].ranges.push(RankedRange { pages, rank, ..range });
        }
    }
    windows.push(window);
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
