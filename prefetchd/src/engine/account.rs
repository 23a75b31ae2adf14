//! What became of the reads for one launch, and how much waiting they saved it.
//!
//! The wait that a launch did have is measured. The wait that it would have had is the number of
//! reads that it would have made, times what one costs it. It would have made one for each stretch
//! of read-ahead that was cold and that it used. What one costs is measured whenever the launch is
//! left to itself, and until then is taken from the device's speed.

use std::time::Duration;

use foldhash::HashMap;

use crate::plan::{JobReport, Speed};
use crate::predict::{Ended, Start};
use crate::types::{Bytes, DeviceClass, FileId, PageSet, Probability};

/// The kernel's usual read-ahead. Another size changes the count and the cost, but not their product.
pub const STRETCH: Bytes = Bytes::kib(128);
/// Fewer misses than this say too little of what one costs.
const LEAST_MISSES_TO_MEASURE: u64 = 8;
/// A cost that is this many times off the device's speed was measured on another, as before an
/// image was cloned.
const MOST_MISFIT: u32 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub prefetched: Bytes,
    pub used: Bytes,
    pub late: Bytes,
    pub wasted: Bytes,
}

/// What was read on someone's behalf.
#[derive(Clone, Debug, Default)]
pub struct Delivery {
    pub pages: HashMap<FileId, PageSet>,
    /// No probe sees its use, so it counts as used.
    pub metadata: Bytes,
    pub metadata_stretches: u64,
    pub speed: Option<Speed>,
}

impl Delivery {
    /// Takes the pages out of `report`.
    pub fn of(report: &mut JobReport) -> Self {
        Self {
            pages: std::mem::take(&mut report.fetched),
            metadata: report.metadata,
            metadata_stretches: report.swept.stretches(STRETCH),
            speed: report.speed,
        }
    }

    pub fn bytes(&self) -> Bytes {
        self.pages.values().map(PageSet::bytes).sum::<Bytes>() + self.metadata
    }

    pub fn include(&mut self, other: &Self) {
        for (&file, pages) in &other.pages {
            self.pages.entry(file).or_default().include(pages);
        }
        self.metadata += other.metadata;
        self.metadata_stretches += other.metadata_stretches;
        self.speed = self.speed.or(other.speed);
    }

    /// The part of it that `ended` found in the cache when it came to use it.
    pub fn used_by(&self, ended: &Ended) -> Self {
        let item_of = |file| ended.forecast.as_ref()?.get(file);
        let first_seen = ended.coverage.first_rank(|file| Some(item_of(file)?.rank));
        let used = self.pages.iter().map(|(&file, fetched)| {
            // What could not have been seen in use gets the benefit of the doubt.
            let unwatched = item_of(file).into_iter().flat_map(|item| &item.ranges);
            let mut wanted: PageSet =
                unwatched.filter(|it| it.rank < first_seen).map(|it| it.pages).collect();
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

/// What a launch had to read for itself.
pub struct Misses {
    /// The pages that it went on to use.
    pages: HashMap<FileId, PageSet>,
    metadata_stretches: u64,
    /// With the kernel's read-ahead, and metadata.
    pub read: Bytes,
}

impl Misses {
    pub fn of(ended: &Ended) -> Self {
        let missed = ended.usage.iter().filter(|(_, usage)| !usage.missed.is_empty());
        let metadata = || ended.usage.missed_metadata().values();
        Self {
            pages: missed
                .map(|(file, usage)| (file, usage.missed.intersection(&usage.reached())))
                .collect(),
            metadata_stretches: metadata().map(|pages| pages.stretches(STRETCH)).sum(),
            read: ended
                .usage
                .iter()
                .map(|(_, usage)| &usage.missed)
                .chain(metadata())
                .map(PageSet::bytes)
                .sum(),
        }
    }

    pub fn used(&self) -> Bytes {
        self.pages.values().map(PageSet::bytes).sum()
    }

    /// The part that had been forecast.
    pub fn late(&self, ended: &Ended) -> Bytes {
        let late = self.pages.iter().filter_map(|(&file, pages)| {
            Some(ended.forecast.as_ref()?.get(file)?.pages_above(Probability::NEVER).overlap(pages))
        });
        late.sum()
    }

    /// The reads that the launch would have made without `help`.
    fn count_without(&self, help: &Delivery) -> u64 {
        let mut cold = Delivery { pages: self.pages.clone(), ..Delivery::default() };
        cold.include(help);
        let pages: u64 = cold.pages.values().map(|pages| pages.stretches(STRETCH)).sum();
        pages + self.metadata_stretches + help.metadata_stretches
    }

    /// What a miss cost a launch that had no help, but for the `speculated` pages that it used.
    /// Those come just ahead of it, so each counts as half waited for.
    pub fn cost(&self, ended: &Ended, speculated: &Delivery) -> Option<Duration> {
        let count =
            self.count_without(&Delivery::default()).midpoint(self.count_without(speculated));
        let stalled = ended.usage.stalls.total();
        let is_measured = ended.coverage.start != Start::Never && !stalled.is_zero();
        (is_measured && count >= LEAST_MISSES_TO_MEASURE).then(|| stalled.div_f64(count as f64))
    }

    /// Negative if the launch waited longer than it would have. `help` is what it used of all that
    /// was read for it.
    pub fn seconds_saved(&self, ended: &Ended, help: &Delivery) -> f64 {
        let count = self.count_without(help);
        let speed = help.speed.unwrap_or(Speed::typical(DeviceClass::Fast));
        let modelled = speed.time_for(count, help.bytes() + self.read);
        let cost = ended.forecast.as_ref().and_then(|forecast| forecast.miss_cost);
        let measured = cost.map(|cost| cost.mul_f64(count as f64));
        let fits_the_device = |wait: &Duration| {
            help.speed.is_none() || (modelled / MOST_MISFIT..=modelled * MOST_MISFIT).contains(wait)
        };
        let would_wait = measured.filter(fits_the_device).unwrap_or(modelled);
        would_wait.as_secs_f64() - ended.usage.stalls.total().as_secs_f64()
    }
}
