//! Amounts and ranges of file content.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// An amount of data. Displays in binary units.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Bytes(pub u64);

impl Bytes {
    pub const ZERO: Self = Self(0);
    pub const PAGE: Self = Self::kib(4);
    /// Where pages have 4 KiB.
    pub const HUGE_PAGE: Self = Self::mib(2);

    pub const fn kib(count: u64) -> Self {
        Self(count << 10)
    }

    pub const fn mib(count: u64) -> Self {
        Self(count << 20)
    }

    pub const fn of_pages(count: u32) -> Self {
        Self(count as u64 * Self::PAGE.0)
    }

    /// Rounds up.
    pub fn pages(self) -> u32 {
        self.0.div_ceil(Self::PAGE.0).try_into().unwrap_or(u32::MAX)
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as u64)
    }
}

impl Add for Bytes {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Bytes {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Bytes {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.max(1).ilog2() / 10;
        let value = self.0 as f64 / (1u64 << (10 * power)) as f64;
        f.pad(&format!("{value:.*} {}", usize::from(power > 0), UNITS[power as usize]))
    }
}

/// A half-open range of 4 KiB pages, whatever the machine's own page size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PageRange {
    pub start: u32,
    pub end: u32,
}

impl PageRange {
    pub fn new(start: u32, end: u32) -> Self {
        Self { start, end: end.max(start) }
    }

    pub fn whole(size: Bytes) -> Self {
        Self::new(0, size.pages())
    }

    pub fn covering(offset: Bytes, length: Bytes) -> Self {
        let start = (offset.0 / Bytes::PAGE.0).try_into().unwrap_or(u32::MAX);
        Self::new(start, (offset + length).pages())
    }

    pub fn len(self) -> u32 {
        self.end.saturating_sub(self.start)
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    pub fn offset(self) -> Bytes {
        Bytes::of_pages(self.start)
    }

    pub fn bytes(self) -> Bytes {
        Bytes::of_pages(self.len())
    }

    pub fn intersect(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }

    /// The range of `size` that holds `page`, and starts at a multiple of `size`.
    pub fn aligned(page: u32, size: Bytes) -> Self {
        let start = page - page % size.pages();
        Self::new(start, start.saturating_add(size.pages()))
    }

    pub fn huge_page_of(page: u32) -> Self {
        Self::aligned(page, Bytes::HUGE_PAGE)
    }

    pub fn is_huge_page(self) -> bool {
        self == Self::huge_page_of(self.start)
    }

    /// Cuts the range so that each huge page in it is a piece.
    pub fn split_at_huge_pages(self) -> impl Iterator<Item = Self> {
        let step = Bytes::HUGE_PAGE.pages();
        let first = self.start.checked_next_multiple_of(step).unwrap_or(u32::MAX);
        let huge = Self::new(first, self.end / step * step);
        let huge = if huge.is_empty() { Self::new(self.end, self.end) } else { huge };
        let (head, tail) = (Self::new(self.start, huge.start), Self::new(huge.end, self.end));
        let pieces = [head].into_iter().chain(huge.pieces(Bytes::HUGE_PAGE)).chain([tail]);
        pieces.filter(|piece| !piece.is_empty())
    }

    /// Cuts the range into pieces of at most `limit`.
    pub fn pieces(self, limit: Bytes) -> impl Iterator<Item = Self> {
        let step = limit.pages().max(1);
        (self.start..self.end)
            .step_by(step as usize)
            .map(move |start| Self::new(start, start.saturating_add(step).min(self.end)))
    }
}

/// A set of pages, held as sorted ranges that neither overlap nor touch.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<PageRange>")]
pub struct PageSet(SmallVec<[PageRange; 2]>);

impl PageSet {
    pub fn ranges(&self) -> &[PageRange] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> Bytes {
        self.0.iter().map(|range| range.bytes()).sum()
    }

    /// From its first page to its last.
    pub fn span(&self) -> PageRange {
        let ends = self.0.first().zip(self.0.last());
        ends.map_or(PageRange::new(0, 0), |(first, last)| PageRange::new(first.start, last.end))
    }

    pub fn insert(&mut self, range: PageRange) {
        if range.is_empty() {
            return;
        }
        let first = self.0.partition_point(|held| held.end < range.start);
        let after = self.0.partition_point(|held| held.start <= range.end);
        if first == after {
            self.0.insert(first, range);
        } else {
            let start = range.start.min(self.0[first].start);
            self.0[first] = PageRange::new(start, range.end.max(self.0[after - 1].end));
            self.0.drain(first + 1..after);
        }
    }

    /// The parts of `range` that are in the set.
    pub fn within(&self, range: PageRange) -> impl Iterator<Item = PageRange> {
        let first = self.0.partition_point(|held| held.end <= range.start);
        self.0[first..]
            .iter()
            .map(move |held| held.intersect(range))
            .take_while(|part| !part.is_empty())
    }

    /// The parts of `range` that are not in the set.
    pub fn missing(&self, range: PageRange) -> impl Iterator<Item = PageRange> {
        let mut next = range.start;
        self.within(range)
            .chain([PageRange::new(range.end, range.end)])
            .map(move |held| PageRange::new(std::mem::replace(&mut next, held.end), held.start))
            .filter(|gap| !gap.is_empty())
    }

    /// How much is in both sets.
    pub fn overlap(&self, other: &Self) -> Bytes {
        self.0.iter().flat_map(|&range| other.within(range)).map(PageRange::bytes).sum()
    }

    /// The pages of this set that `other` has too.
    pub fn intersection(&self, other: &Self) -> Self {
        self.0.iter().flat_map(|&range| other.within(range)).collect()
    }

    /// The pages of this set that `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        self.0.iter().flat_map(|&range| other.missing(range)).collect()
    }

    pub fn include(&mut self, other: &Self) {
        self.extend(other.0.iter().copied());
    }

    /// How many aligned blocks of `size` hold any of it.
    pub fn blocks(&self, size: Bytes) -> u64 {
        let pages = size.pages().max(1);
        let blocks = self
            .0
            .iter()
            .map(|range| PageRange::new(range.start / pages, range.end.div_ceil(pages)));
        Self::from_iter(blocks).0.iter().map(|range| u64::from(range.len())).sum()
    }

    /// The same pages, and every gap between them of at most `gap`.
    pub fn bridged(&self, gap: Bytes) -> Self {
        let mut joined = Self::default();
        for &range in &self.0 {
            match joined.0.last_mut() {
                Some(last) if range.start - last.end <= gap.pages() => last.end = range.end,
                _ => joined.0.push(range),
            }
        }
        joined
    }
}

impl Extend<PageRange> for PageSet {
    fn extend<I: IntoIterator<Item = PageRange>>(&mut self, ranges: I) {
        ranges.into_iter().for_each(|range| self.insert(range));
    }
}

impl FromIterator<PageRange> for PageSet {
    fn from_iter<I: IntoIterator<Item = PageRange>>(ranges: I) -> Self {
        Self::from(Vec::from_iter(ranges))
    }
}

impl From<PageRange> for PageSet {
    fn from(range: PageRange) -> Self {
        let mut set = Self::default();
        set.insert(range);
        set
    }
}

impl From<Vec<PageRange>> for PageSet {
    fn from(mut ranges: Vec<PageRange>) -> Self {
        // Sorted, every insertion is at the end.
        ranges.sort_unstable();
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    fn range() -> impl Strategy<Value = PageRange> {
        (0..200u32, 0..20u32).prop_map(|(start, len)| PageRange::new(start, start + len))
    }

    fn pages(ranges: impl IntoIterator<Item = PageRange>) -> BTreeSet<u32> {
        ranges.into_iter().flat_map(|range| range.start..range.end).collect()
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_page_set_is_a_set_of_pages(ranges in prop::collection::vec(range(), 0..20), probe in range()) {
            let mut set = PageSet::default();
            set.extend(ranges.iter().copied());
            let (held, asked) = (pages(ranges), pages([probe]));
            prop_assert!(set.ranges().windows(2).all(|pair| pair[0].end < pair[1].start));
            prop_assert_eq!(&pages(set.ranges().iter().copied()), &held);
            prop_assert_eq!(pages(set.within(probe)), &asked & &held);
            prop_assert_eq!(pages(set.missing(probe)), &asked - &held);
        }
    }
}
