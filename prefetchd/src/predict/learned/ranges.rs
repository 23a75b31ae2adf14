//! The page ranges that a program's launches use of one file.
//!
//! A fault on a large folio maps all of it, and what is then used of it leaves no trace. So when
//! such a fault is news, the whole folio is taken as used once. The daemon reads into
//! the smallest folios, so the next cold launch shows what is really used, and the rest drops out at once.
//!
//! A fault also maps its cached neighbours. An exact file would gain those, so it gains only what a
//! launch has had to read for want of it.

use serde::{Deserialize, Serialize};

use super::history::{History, Tally};
use crate::predict::forecast::Evidence;
use crate::predict::live::{FileUsage, RANGE_SLACK_PAGES};
use crate::types::{Bytes, PageRange, PageSet, Rank};

/// With this many folios of a file mapped, most of them on their own, its use is sparse.
const SPARSE_FROM_FOLIOS: usize = 4;
/// Misses this close together may be one read-around, at the kernel's default.
const READ_AROUND: Bytes = Bytes::kib(128);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LearnedRange {
    pub pages: PageRange,
    pub rank: Rank,
    /// Over the traced launches that used the file.
    pub history: History,
    pub evidence: Evidence,
}

/// In file order, without overlaps.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<LearnedRange>")]
pub struct LearnedRanges(Box<[LearnedRange]>);

/// How one launch's use of a file is to be taken.
#[derive(Clone, Copy)]
pub struct Interpretation {
    /// The old rank from which every use would have been seen. Without one the launch only adds.
    pub covered_from: Option<Rank>,
    /// What to add to its own ranks, for the part of it that went unseen.
    pub rank_offset: u32,
    /// New ranges are [presumed](Evidence::Presumed).
    pub presumes: bool,
    /// The file has changed, so a range that was not used again is not worth remembering.
    pub drops_unused: bool,
}

impl Interpretation {
    pub fn covers(&self, old: Rank) -> bool {
        self.covered_from.is_some_and(|from| old >= from)
    }

    /// The profile's rank for one of the launch's own.
    pub fn rank_of(&self, own: Rank) -> Rank {
        Rank(own.0.saturating_add(self.rank_offset))
    }
}

impl LearnedRanges {
    pub fn as_slice(&self) -> &[LearnedRange] {
        &self.0
    }

    pub fn pages(&self) -> PageSet {
        self.0.iter().map(|learned| learned.pages).collect()
    }

    pub fn is_exact(&self) -> bool {
        self.0.iter().any(|range| range.evidence == Evidence::Exact)
    }

    /// Keeps only the pages that are `touched`.
    pub fn make_exact(&mut self, touched: &PageSet) {
        let exact = |old: &LearnedRange, pages: PageRange| LearnedRange {
            pages,
            rank: Rank(old.rank.0.saturating_add(pages.start - old.pages.start)),
            history: History::FIRST_SIGHTING.then(true),
            evidence: Evidence::Exact,
        };
        let kept = self.0.iter().flat_map(|old| touched.within(old.pages).map(|it| exact(old, it)));
        *self = kept.collect::<Vec<_>>().into();
    }

    /// The pages that the kernel may have cached as part of a huge folio, and of which the last launch
    /// reported a use and this one none.
    pub fn unseen_huge_pages(&self, usage: Option<&FileUsage>) -> PageSet {
        let known = self.pages();
        let pieces = known.ranges().iter().flat_map(|it| it.split_at_huge_pages());
        let huge: PageSet = pieces.filter(|piece| piece.is_huge_page()).collect();
        let expected = self
            .0
            .iter()
            .filter(|it| it.history.was_used_last() && it.evidence != Evidence::Coarse);
        let expected: PageSet = expected.flat_map(|it| huge.within(it.pages)).collect();
        expected.without(&usage.map(FileUsage::reached).unwrap_or_default())
    }

    /// Keeps the ranges that overlap `pages` as likely as their file, for one more launch.
    pub fn make_coarse(&mut self, pages: &PageSet) {
        for range in self.0.iter_mut().filter(|it| pages.within(it.pages).next().is_some()) {
            range.evidence = Evidence::Coarse;
        }
    }

    /// Counts which of the pages first seen last time were used again.
    pub fn tally(&self, usage: &FileUsage, interpretation: &Interpretation, tally: &mut Tally) {
        let reached = usage.reached();
        for old in self.0.iter().filter(|old| !usage.is_unseen && interpretation.covers(old.rank)) {
            let used: u32 = reached.within(old.pages).map(PageRange::len).sum();
            tally.count(old.history, true, used);
            tally.count(old.history, false, old.pages.len() - used);
        }
    }

    /// These ranges, one launch later.
    pub fn after(&self, usage: &FileUsage, interpretation: &Interpretation) -> Self {
        let known = self.pages();
        let holes = (self.is_exact() && !interpretation.drops_unused).then(|| holes(&known, usage));
        let tested = |old: &LearnedRange| match old.evidence {
            Evidence::Exact if holes.is_some() => Evidence::Exact,
            _ => Evidence::History,
        };
        let mut ranges = Vec::with_capacity(self.0.len().max(usage.ranges.len()));
        let rank_within = |pages: PageRange, (whole, rank): (PageRange, Rank)| {
            interpretation.rank_of(Rank(rank.0.saturating_add(pages.start - whole.start)))
        };
        let new = |pages, source, evidence| LearnedRange {
            pages,
            rank: rank_within(pages, source),
            history: History::FIRST_SIGHTING,
            evidence,
        };
        let fresh_evidence =
            if interpretation.presumes { Evidence::Presumed } else { Evidence::History };
        for &source @ (used, _) in &usage.ranges {
            let first = self.0.partition_point(|old| old.pages.end <= used.start);
            for old in self.0[first..].iter().take_while(|old| old.pages.start < used.end) {
                let mut again = new(old.pages.intersect(used), source, tested(old));
                again.history = old.history.then(true);
                if !interpretation.covers(old.rank) {
                    again.rank = old.rank;
                }
                ranges.push(again);
            }
            let fresh: PageSet = known.missing(used).collect();
            let fresh = holes.as_ref().map(|holes| fresh.intersection(holes)).unwrap_or(fresh);
            ranges.extend(fresh.ranges().iter().map(|&pages| new(pages, source, fresh_evidence)));
        }

        let mut taken = known.clone();
        taken.include(&usage.pages);
        let fresh = usage.pages.without(&known);
        for source @ (folio, _) in dense_folios(usage) {
            if holes.is_none() && fresh.within(folio).next().is_some() {
                // The kernel reads large folios only for a program that goes through a file in order.
                let is_own = usage.missed.missing(folio).next().is_none();
                let evidence = if is_own { Evidence::Presumed } else { Evidence::Coarse };
                ranges.extend(taken.missing(folio).map(|pages| new(pages, source, evidence)));
                taken.insert(folio);
            }
        }

        let reached = usage.reached();
        for old in &self.0 {
            for pages in usage.pages.missing(old.pages) {
                ranges.extend(reached.within(pages).map(|pages| LearnedRange { pages, ..*old }));
            }
            let unused = reached.missing(old.pages).map(|pages| LearnedRange { pages, ..*old });
            if !interpretation.covers(old.rank) {
                ranges.extend(unused);
            } else if !interpretation.drops_unused {
                // Where hits go unreported, a page that was not missed may well have been used.
                let history = old.history.then(usage.is_unseen);
                ranges.extend(unused.map(|it| LearnedRange {
                    history,
                    evidence: tested(old),
                    ..it
                }));
            }
        }
        ranges.into()
    }

    /// These ranges, and those of `pages` that they lack, first needed from `rank` on.
    pub fn including(&self, pages: &PageSet, rank: Rank) -> Self {
        let history = History::FIRST_SIGHTING;
        let fresh = pages.without(&self.pages());
        let presumed = |&pages| LearnedRange { pages, rank, history, evidence: Evidence::Presumed };
        self.0.iter().copied().chain(fresh.ranges().iter().map(presumed)).collect::<Vec<_>>().into()
    }
}

/// Where a launch missed although all that is `known` there was cached. Elsewhere it has only come
/// before the daemon, and the kernel has read around a page that is known.
fn holes(known: &PageSet, usage: &FileUsage) -> PageSet {
    let missed_known = usage.missed.intersection(known);
    let places = usage.missed.bridged(READ_AROUND);
    places.ranges().iter().copied().filter(|&it| missed_known.within(it).next().is_none()).collect()
}

/// The folios that are worth taking whole: all, unless the file is used here and there.
fn dense_folios(usage: &FileUsage) -> Vec<(PageRange, Rank)> {
    let reached = usage.reached();
    let is_alone = |folio: PageRange| reached.ranges().binary_search(&folio).is_ok();
    let alone = usage.folios.iter().filter(|&&(folio, _)| is_alone(folio)).count();
    let is_sparse = alone >= SPARSE_FROM_FOLIOS && 2 * alone > usage.folios.len();
    usage.folios.iter().copied().filter(|&(folio, _)| !(is_sparse && is_alone(folio))).collect()
}

impl From<Vec<LearnedRange>> for LearnedRanges {
    fn from(mut ranges: Vec<LearnedRange>) -> Self {
        ranges.retain(|learned| !learned.pages.is_empty() && !learned.history.has_faded());
        ranges.sort_unstable_by_key(|learned| learned.pages);
        ranges.dedup_by(|next, kept| {
            let expected = kept.rank.0.saturating_add(kept.pages.len());
            let continues = next.pages.start == kept.pages.end
                && next.history == kept.history
                && next.evidence == kept.evidence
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
