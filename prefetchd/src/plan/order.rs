//! The order in which a device is asked for a plan.
//!
//! The plan is cut into windows by time of first use, so that the first file needed never waits
//! for the last. Within a window all of a file's ranges go together, and gaps are joined where a
//! request costs more than the bytes. The reader then orders what is missing by its place on the device.

use foldhash::HashMap;

use super::pace::LEAST_REQUEST;
use super::select;
use crate::predict::RankedRange;
use crate::types::{Bytes, DeviceClass, PageRange, PageSet, Probability, Rank};

#[derive(Clone, Copy)]
pub struct WindowSize(pub Bytes);

impl WindowSize {
    /// Small, so that the device starts at once.
    pub const FIRST: Self = Self(Bytes::kib(512));
    /// What is needed first may wait for all the rest of its window. With 16 MiB there are a tenth
    /// fewer requests, and no launch is faster (measured).
    const LARGEST: Bytes = Bytes::mib(4);

    pub fn next(self) -> Self {
        Self((self.0 + self.0).min(Self::LARGEST))
    }
}

// No window may cut a huge page, so one must fit into the largest.
const _: () = assert!(WindowSize::LARGEST.0 >= Bytes::HUGE_PAGE.0);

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

/// `pages`, with each gap that costs less to read than the request that skipping it would add.
pub fn join(class: DeviceClass, pages: &PageSet) -> PageSet {
    let cost = |pages: PageRange| pages.bytes().max(LEAST_REQUEST);
    match class {
        // A gap passes under the head in any case, and the scheduler may seek away between requests.
        DeviceClass::Spinning => pages.bridged(Bytes::kib(128)),
        DeviceClass::Limited => {
            let mut ranges = pages.ranges().to_vec();
            ranges.dedup_by(|next, kept| {
                let joined = PageRange::new(kept.start, next.end);
                let is_near = Bytes::of_pages(next.start - kept.end) < LEAST_REQUEST;
                let pays = is_near && cost(joined) <= cost(*kept) + cost(*next);
                *kept = if pays { joined } else { *kept };
                pays
            });
            ranges.into()
        }
        DeviceClass::Fast => pages.clone(),
    }
}

/// The order in which to read a layout. Inode tables come in large pieces and directories in small
/// ones, so a device that does not seek gets them mixed, to use its bandwidth and its requests at once.
pub fn sweep(class: DeviceClass, pages: &PageSet) -> Vec<PageRange> {
    // The layout is read at this many places in turn: more mix it better, and fewer stay more
    // sequential.
    const STREAMS: usize = 16;
    let ranges = pages.ranges();
    let stride = if class == DeviceClass::Spinning { 1 } else { ranges.len().div_ceil(STREAMS) };
    (0..stride).flat_map(|first| ranges[first..].iter().step_by(stride).copied()).collect()
}

/// The same pages, with each huge page that is planned whole as one range, at its first use.
pub fn unite_huge_pages(ranges: &[(usize, RankedRange)]) -> Vec<(usize, RankedRange)> {
    let mut planned = HashMap::<usize, PageSet>::default();
    ranges.iter().for_each(|&(item, range)| planned.entry(item).or_default().insert(range.pages));
    let mut given = HashMap::<usize, PageSet>::default();
    let mut united = Vec::new();
    for &(item, range) in ranges {
        let widened = |page: u32| {
            let huge = PageRange::huge_page_of(page);
            let is_planned = planned[&item].missing(huge).next().is_none();
            if is_planned { huge } else { PageRange::new(page, page + 1) }
        };
        let pages =
            PageRange::new(widened(range.pages.start).start, widened(range.pages.end - 1).end);
        let given = given.entry(item).or_default();
        united.extend(given.missing(pages).map(|pages| (item, RankedRange { pages, ..range })));
        given.insert(pages);
    }
    united
}

/// Cuts `ranges`, which are in order of first use, into windows.
pub fn windows(class: DeviceClass, ranges: &[(usize, RankedRange)]) -> Vec<Vec<Step>> {
    // On a hard disk, the elevator orders the whole plan.
    let is_whole = class == DeviceClass::Spinning;
    let mut size = if is_whole { WindowSize(Bytes(u64::MAX)) } else { WindowSize::FIRST };
    let (mut windows, mut window, mut room) = (Vec::new(), Vec::new(), size.0);
    let mut places = HashMap::default();
    for &(item, range) in ranges {
        let mut rest = range.pages;
        while !rest.is_empty() {
            if room == Bytes::ZERO {
                windows.push(std::mem::take(&mut window));
                places.clear();
                size = size.next();
                room = size.0;
            }
            let mut pages = select::spend(&mut room, rest);
            if pages != rest {
                // A huge page is read in one piece, so the window ends before it.
                pages = PageRange::new(pages.start, PageRange::huge_page_of(pages.end).start);
            }
            if pages.is_empty() {
                continue;
            }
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
        fn no_huge_page_that_is_planned_whole_is_split_between_steps(
            order in Just((0..12u32).collect::<Vec<_>>()).prop_shuffle(),
            length in 1..900u32,
        ) {
            let ranges: Vec<_> = order.iter().zip(0..).map(|(&place, rank)| (0, RankedRange {
                pages: PageRange::new(place * length, (place + 1) * length),
                rank: Rank(rank),
                chance: Probability::CERTAIN,
                evidence: crate::predict::Evidence::History,
            })).collect();
            let steps = windows(DeviceClass::Fast, &unite_huge_pages(&ranges)).concat();
            let pieces: Vec<_> = steps.iter()
                .flat_map(|step| step.pages_above(Probability::NEVER).ranges().to_vec())
                .flat_map(PageRange::split_at_huge_pages)
                .collect();
            prop_assert_eq!(pieces.iter().map(|it| it.len()).sum::<u32>(), 12 * length);
            let huge = pieces.iter().filter(|it| it.is_huge_page()).count() as u32;
            prop_assert_eq!(huge, 12 * length / Bytes::HUGE_PAGE.pages());
        }

        #[test]
        fn windows_hold_every_page_once_and_start_small(lengths in prop::collection::vec((0..5usize, 1..3000u32), 1..30)) {
            let ranges: Vec<_> = lengths.iter().zip(0..).map(|(&(item, len), at)| (item, RankedRange {
                pages: PageRange::new(at * 4000, at * 4000 + len),
                rank: Rank(at),
                chance: Probability::CERTAIN,
                evidence: crate::predict::Evidence::History,
            })).collect();
            let size = |window: &Vec<Step>| window.iter().map(|step| step.pages_above(Probability::NEVER).bytes()).sum();
            let sizes: Vec<Bytes> = windows(DeviceClass::Limited, &ranges).iter().map(size).collect();
            prop_assert!(sizes[0] <= WindowSize::FIRST.0);
            prop_assert_eq!(sizes.into_iter().sum::<Bytes>(), ranges.iter().map(|(_, range)| range.pages.bytes()).sum());
        }
    }
}
