//! The page ranges that a program's launches use of one file.

use serde::{Deserialize, Serialize};

use super::forecast::Rank;
use super::history::{History, Tally};
use super::recording::{RUN_SLACK_PAGES, Usage};
use crate::types::{PageRange, PageSet};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub pages: PageRange,
    pub rank: Rank,
    /// Over the traced launches that used the file.
    pub history: History,
}

/// Runs in file order that do not overlap.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<Run>")]
pub struct Runs(Box<[Run]>);

impl Runs {
    pub fn as_slice(&self) -> &[Run] {
        &self.0
    }

    pub fn pages(&self) -> PageSet {
        self.0.iter().map(|run| run.pages).collect()
    }

    /// Counts which of the pages first seen last time were used again.
    pub fn tally(&self, usage: &Usage, tally: &mut Tally) {
        for run in self.0.iter().filter(|_| !usage.is_unseen) {
            let used: u32 = usage.pages.within(run.pages).map(PageRange::len).sum();
            tally.count(run.history, true, used);
            tally.count(run.history, false, run.pages.len() - used);
        }
    }

    /// These runs, one launch later.
    pub fn after(&self, usage: &Usage) -> Self {
        let known = self.pages();
        let mut runs = Vec::with_capacity(self.0.len().max(usage.runs.len()));
        for &(used, rank) in &usage.runs {
            let mut push = |pages: PageRange, history| {
                let rank = Rank(rank.0.saturating_add(pages.start - used.start));
                runs.push(Run { pages, rank, history });
            };
            let first = self.0.partition_point(|run| run.pages.end <= used.start);
            for old in self.0[first..].iter().take_while(|run| run.pages.start < used.end) {
                push(old.pages.intersect(used), old.history.then(true));
            }
            known.missing(used).for_each(|pages| push(pages, History::FIRST_SIGHTING));
        }
        for old in &self.0 {
            // Where hits go unreported, a page that was not missed may well have been used.
            let history = old.history.then(usage.is_unseen);
            runs.extend(usage.pages.missing(old.pages).map(|pages| Run { pages, history, ..*old }));
        }
        runs.into()
    }

    /// These runs, and those of `pages` that they lack, first needed from `rank` on.
    pub fn including(&self, pages: &PageSet, rank: Rank) -> Self {
        let known = self.pages();
        let fresh = pages.ranges().iter().flat_map(|&range| known.missing(range));
        let fresh = fresh.map(|pages| Run { pages, rank, history: History::FIRST_SIGHTING });
        self.0.iter().copied().chain(fresh).collect::<Vec<_>>().into()
    }
}

impl From<Vec<Run>> for Runs {
    fn from(mut runs: Vec<Run>) -> Self {
        runs.retain(|run| !run.pages.is_empty() && !run.history.has_faded());
        runs.sort_unstable_by_key(|run| run.pages);
        runs.dedup_by(|next, kept| {
            let expected = kept.rank.0.saturating_add(kept.pages.len());
            let continues = next.pages.start == kept.pages.end
                && next.history == kept.history
                && next.rank.0.abs_diff(expected) <= RUN_SLACK_PAGES;
            let joins = continues || next.pages.start < kept.pages.end;
            if joins {
                kept.pages.end = kept.pages.end.max(next.pages.end);
                kept.rank = kept.rank.min(next.rank);
            }
            joins
        });
        Self(runs.into())
    }
}
