//! The page ranges that a program's launches use of one file.

use serde::{Deserialize, Serialize};

use super::history::{History, Tally};
use crate::predict::live::{FileUsage, RANGE_SLACK_PAGES};
use crate::types::{PageRange, PageSet, Rank};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LearnedRange {
    pub pages: PageRange,
    pub rank: Rank,
    /// Over the traced launches that used the file.
    pub history: History,
}

/// In file order, without overlaps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<LearnedRange>")]
pub struct LearnedRanges(Box<[LearnedRange]>);

impl LearnedRanges {
    pub fn as_slice(&self) -> &[LearnedRange] {
        &self.0
    }

    pub fn pages(&self) -> PageSet {
        self.0.iter().map(|learned| learned.pages).collect()
    }

    /// Counts which of the pages first seen last time were used again.
    pub fn tally(&self, usage: &FileUsage, tally: &mut Tally) {
        for learned in self.0.iter().filter(|_| !usage.is_unseen) {
            let used: u32 = usage.pages.within(learned.pages).map(PageRange::len).sum();
            tally.count(learned.history, true, used);
            tally.count(learned.history, false, learned.pages.len() - used);
        }
    }

    /// These ranges, one launch later.
    pub fn after(&self, usage: &FileUsage) -> Self {
        let known = self.pages();
        let mut ranges = Vec::with_capacity(self.0.len().max(usage.ranges.len()));
        for &(used, rank) in &usage.ranges {
            let mut push = |pages: PageRange, history| {
                let rank = Rank(rank.0.saturating_add(pages.start - used.start));
                ranges.push(LearnedRange { pages, rank, history });
            };
            let first = self.0.partition_point(|learned| learned.pages.end <= used.start);
            for old in self.0[first..].iter().take_while(|learned| learned.pages.start < used.end) {
                push(old.pages.intersect(used), old.history.then(true));
            }
            known.missing(used).for_each(|pages| push(pages, History::FIRST_SIGHTING));
        }
        for old in &self.0 {
            // Where hits go unreported, a page that was not missed may well have been used.
            let history = old.history.then(usage.is_unseen);
            ranges.extend(usage.pages.missing(old.pages).map(|pages| LearnedRange {
                pages,
                history,
                ..*old
            }));
        }
        ranges.into()
    }

    /// These ranges, and those of `pages` that they lack, first needed from `rank` on.
    pub fn including(&self, pages: &PageSet, rank: Rank) -> Self {
        let known = self.pages();
        let fresh = pages.ranges().iter().flat_map(|&range| known.missing(range));
        let fresh =
            fresh.map(|pages| LearnedRange { pages, rank, history: History::FIRST_SIGHTING });
        self.0.iter().copied().chain(fresh).collect::<Vec<_>>().into()
    }
}

impl From<Vec<LearnedRange>> for LearnedRanges {
    fn from(mut ranges: Vec<LearnedRange>) -> Self {
        ranges.retain(|learned| !learned.pages.is_empty() && !learned.history.has_faded());
        ranges.sort_unstable_by_key(|learned| learned.pages);
        ranges.dedup_by(|next, kept| {
            let expected = kept.rank.0.saturating_add(kept.pages.len());
            let continues = next.pages.start == kept.pages.end
                && next.history == kept.history
                && next.rank.0.abs_diff(expected) <= RANGE_SLACK_PAGES;
            let joins = continues || next.pages.start < kept.pages.end;
            if joins {
                kept.pages.end = kept.pages.end.max(next.pages.end);
                kept.rank = kept.rank.min(next.rank);
            }
            joins
        });
        Self(ranges.into())
    }
}
