//! The order in which a device is asked for a plan.
//!
//! Pages that lie close together in a file form a group. The groups are cut into stretches by time of
//! first use, so that the first file needed never waits for the last. Within a stretch all of a file's
//! ranges go together, and gaps are joined where a request costs more than the bytes. The reader then
//! orders what is missing by its place on the device.

use foldhash::HashMap;

use super::pace::LEAST_REQUEST;
use crate::predict::RankedRange;
use crate::types::{Bytes, DeviceClass, PageRange, PageSet, Probability, Rank};

/// All that is planned of this much of a file, aligned, is read at the first use of any of it. That
/// halves a browser's requests. From 1 MiB on, its launch is slower, since it can compute less
/// while the device reads (measured).
const GROUP: Bytes = Bytes::kib(256);

#[derive(Clone, Copy)]
pub struct StretchSize(pub Bytes);

impl StretchSize {
    /// Small, so that the device starts at once.
    pub const FIRST: Self = Self(Bytes::kib(512));
    /// What is needed first may wait for all the rest of its stretch. With 16 MiB there are a tenth
    /// fewer requests, and no launch is faster (measured).
    const LARGEST: Bytes = Bytes::mib(4);

    pub fn next(self) -> Self {
        Self((self.0 + self.0).min(Self::LARGEST))
    }
}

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

/// One step for each group of `ranges`, which are in order of first use.
pub fn groups(ranges: &[(usize, RankedRange)]) -> Vec<Step> {
    let (mut groups, mut places) = (Vec::new(), HashMap::default());
    for &(item, range) in ranges {
        let mut rest = range.pages;
        while !rest.is_empty() {
            let group = PageRange::aligned(rest.start, GROUP);
            let pages = rest.intersect(group);
            let rank = Rank(range.rank.0.saturating_add(pages.start - range.pages.start));
            let place = *places.entry((item, group.start)).or_insert_with(|| {
                groups.push(Step { item, rank, ranges: Vec::new() });
                groups.len() - 1
            });
            groups[place].ranges.push(RankedRange { pages, rank, ..range });
            rest.start = pages.end;
        }
    }
    groups
}

/// Cuts `groups` into stretches, each with one step for each of its files.
pub fn stretches(class: DeviceClass, groups: Vec<Step>) -> Vec<Vec<Step>> {
    // On a hard disk, the elevator orders the whole plan.
    let is_whole = class == DeviceClass::Spinning;
    let mut size = if is_whole { StretchSize(Bytes(u64::MAX)) } else { StretchSize::FIRST };
    let (mut stretches, mut stretch, mut room) = (Vec::new(), Vec::<Step>::new(), size.0);
    let mut places = HashMap::default();
    for group in groups {
        if room == Bytes::ZERO {
            stretches.push(std::mem::take(&mut stretch));
            places.clear();
            size = size.next();
            room = size.0;
        }
        room = room.saturating_sub(group.ranges.iter().map(|range| range.pages.bytes()).sum());
        let place = *places.entry(group.item).or_insert(stretch.len());
        match stretch.get_mut(place) {
            Some(step) => step.ranges.extend(group.ranges),
            None => stretch.push(group),
        }
    }
    stretches.push(stretch);
    stretches
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn certain(start: u32, length: u32, rank: u32) -> RankedRange {
        RankedRange {
            pages: PageRange::new(start, start + length),
            rank: Rank(rank),
            chance: Probability::CERTAIN,
            evidence: crate::predict::Evidence::History,
        }
    }

    #[test]
    fn a_range_brings_its_near_neighbours_forward_and_they_keep_their_chance() {
        let doubtful = RankedRange { chance: Probability::new(0.4), ..certain(0, 2, 0) };
        let (far, near) = (certain(640, 16, 2), certain(2, 14, 9000));
        let groups = groups(&[(0, doubtful), (0, far), (0, near)]);
        let ranges: Vec<_> = groups.into_iter().map(|group| group.ranges).collect();
        assert_eq!(ranges, [vec![doubtful, near], vec![far]]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn stretches_hold_every_page_once_and_start_small(
            lengths in prop::collection::vec((0..5usize, 1..3000u32), 1..30),
        ) {
            let ranges: Vec<_> = lengths.iter().zip(0..)
                .map(|(&(item, length), at)| (item, certain(at * 4000, length, at)))
                .collect();
            let size = |stretch: &Vec<Step>| {
                stretch.iter().map(|step| step.pages_above(Probability::NEVER).bytes()).sum()
            };
            let stretches = stretches(DeviceClass::Limited, groups(&ranges));
            let sizes: Vec<Bytes> = stretches.iter().map(size).collect();
            prop_assert!(sizes[0] < StretchSize::FIRST.0 + GROUP);
            let planned: Bytes = ranges.iter().map(|(_, range)| range.pages.bytes()).sum();
            prop_assert_eq!(sizes.into_iter().sum::<Bytes>(), planned);
        }
    }
}
