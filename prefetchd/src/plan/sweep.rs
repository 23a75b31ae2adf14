//! The way of a disk's head through a plan.
//!
//! Reading in order of use costs a seek for every range. Reading in disk order costs few, but the
//! program cannot begin until the last of them. So ranges that lie close together form a run, which
//! costs one seek whenever it is read, and the runs go in order of their first use. The program
//! then computes while the disk reads on.

use crate::predict::Rank;
use crate::types::{Bytes, PageRange, PageSet};

/// What passes under the head during a short seek and half a turn: 5 ms at 150 MB/s.
const SEEK: Bytes = Bytes::kib(768);
/// Cutting runs at this length adds a tenth to their time, and lets what is urgent overtake them.
const LONGEST_RUN: Bytes = Bytes::mib(8);
/// Short seeks are quicker than long ones, so this much of the plan at a time goes in disk order.
const WINDOW: Bytes = Bytes::mib(8);

/// A stretch of a file that is contiguous on its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub pages: PageRange,
    pub position: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stop {
    /// An index into the forecast's items.
    pub item: usize,
    pub extent: Extent,
    pub rank: Rank,
}

impl Stop {
    fn start(&self) -> Bytes {
        self.extent.position
    }

    fn end(&self) -> Bytes {
        self.extent.position + self.extent.pages.bytes()
    }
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

/// The order in which to read `stops`.
pub fn route(mut stops: Vec<Stop>) -> Vec<Stop> {
    stops.sort_unstable_by_key(|stop| (stop.start(), stop.rank));
    let mut runs = Vec::new();
    let mut rest = &stops[..];
    while let Some(first) = rest.first() {
        let goes_on = |pair: &&[Stop]| {
            pair[1].start() <= pair[0].end() + SEEK && pair[1].end() <= first.start() + LONGEST_RUN
        };
        let run;
        (run, rest) = rest.split_at(1 + rest.windows(2).take_while(goes_on).count());
        runs.push(run);
    }
    runs.sort_by_cached_key(|run| run.iter().map(|stop| stop.rank).min());

    let mut read = Bytes::ZERO;
    runs.sort_by_cached_key(|run| {
        let place = (read.0 / WINDOW.0, run[0].start());
        read += run.iter().map(|stop| stop.extent.pages.bytes()).sum();
        place
    });
    runs.concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Routes stops of 1 MiB, given as position in MiB and rank. Returns their positions.
    fn route_mib(stops: impl IntoIterator<Item = (u64, u32)>) -> Vec<u64> {
        let stop = |(mib, rank)| Stop {
            item: 0,
            extent: Extent { pages: PageRange::new(0, 256), position: Bytes::mib(mib) },
            rank: Rank(rank),
        };
        route(stops.into_iter().map(stop).collect()).iter().map(|it| it.start().0 >> 20).collect()
    }

    #[test]
    fn what_is_needed_first_comes_first_and_brings_its_neighbours() {
        let late = (0..8).map(|at| (at, 50));
        let early = (100..108).map(|at| (at, if at == 104 { 0 } else { 99 }));
        assert_eq!(route_mib(late.chain(early)), (100..108).chain(0..8).collect::<Vec<_>>());
    }

    #[test]
    fn what_is_needed_at_about_the_same_time_goes_in_disk_order() {
        assert_eq!(route_mib([(300, 0), (100, 1), (200, 2)]), [100, 200, 300]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_route_has_every_stop_once(stops in prop::collection::vec((0..200u64, 0..50u32), 0..100)) {
            let mut expected: Vec<_> = stops.iter().map(|&(mib, _)| mib).collect();
            let mut routed = route_mib(stops);
            expected.sort_unstable();
            routed.sort_unstable();
            prop_assert_eq!(routed, expected);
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
