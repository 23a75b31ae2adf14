//! What was read for one launch, and what became of it.

use foldhash::HashMap;

use crate::plan::JobReport;
use crate::predict::Ended;
use crate::types::{Bytes, FileId, PageSet, Probability, Timestamp};

#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub prefetched: Bytes,
    pub used: Bytes,
    pub late: Bytes,
    pub wasted: Bytes,
}

/// What jobs have read.
#[derive(Clone, Debug, Default)]
pub struct Delivery {
    pub pages: HashMap<FileId, PageSet>,
    /// No probe sees its use, so it counts as used.
    pub metadata: Bytes,
}

impl Delivery {
    /// Takes the pages out of `report`.
    pub fn of(report: &mut JobReport) -> Self {
        Self { pages: std::mem::take(&mut report.fetched), metadata: report.metadata }
    }

    pub fn bytes(&self) -> Bytes {
        self.pages.values().map(PageSet::bytes).sum::<Bytes>() + self.metadata
    }

    pub fn include(&mut self, other: &Self) {
        for (&file, pages) in &other.pages {
            self.pages.entry(file).or_default().include(pages);
        }
        self.metadata += other.metadata;
    }

    /// The part of it that `ended` found in the cache when it came to use it.
    pub fn used_by(&self, ended: &Ended) -> Self {
        let item_of = |file| ended.started.forecast.as_ref()?.get(file);
        let first_traced = ended.coverage.first_rank();
        let used = self.pages.iter().map(|(&file, fetched)| {
            // What was due before the trace began counts as used.
            let ranges = item_of(file).into_iter().flat_map(|item| &item.ranges);
            let mut wanted: PageSet =
                ranges.filter(|it| it.rank < first_traced).map(|it| it.pages).collect();
            let Some(usage) = ended.usage.get(file) else {
                return (file, fetched.intersection(&wanted));
            };
            wanted.include(&if usage.is_unseen { fetched.clone() } else { usage.reached() });
            // A page that it missed all the same had been evicted again.
            (file, fetched.intersection(&wanted).without(&usage.missed))
        });
        Self { pages: used.filter(|(_, pages)| !pages.is_empty()).collect(), ..*self }
    }
}

#[derive(Default)]
pub struct Account {
    /// From a profile, its own or borrowed.
    pub prefetched: Delivery,
    /// The size of that, which is asked for at every tick.
    pub prefetched_bytes: Bytes,
    pub speculated: Delivery,
    /// Its misses that a launch inside it had foreseen too, and counts as late.
    pub late_inside: HashMap<FileId, PageSet>,
    /// What the daemon had read for anyone when the launch began.
    pub read_before: Bytes,
    pub exec_time: Timestamp,
}

impl Account {
    pub fn figures(&self, ended: &Ended) -> Figures {
        let (prefetched, used) = (self.prefetched.bytes(), self.prefetched.used_by(ended).bytes());
        let late = missed_and_used(ended).filter_map(|(file, pages)| {
            let item = ended.started.forecast.as_ref()?.get(file)?;
            let pages = self.late_inside.get(&file).map_or(pages.clone(), |it| pages.without(it));
            Some(item.pages_above(Probability::NEVER).overlap(&pages))
        });
        Figures { prefetched, used, late: late.sum(), wasted: prefetched.saturating_sub(used) }
    }
}

/// What a launch had to read for itself, without the read-ahead that it did not use.
pub fn missed_and_used(ended: &Ended) -> impl Iterator<Item = (FileId, PageSet)> {
    let missed = ended.usage.iter().filter(|(_, usage)| !usage.missed.is_empty());
    missed.map(|(file, usage)| (file, usage.missed.intersection(&usage.reached())))
}
