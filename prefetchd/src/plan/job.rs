//! What the engine asks to have read, and what it is told afterwards.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::speed::Speed;
use super::threshold::Threshold;
use crate::config::Policy;
use crate::predict::{Forecast, Item};
use crate::types::{
    Bytes, FileId, FileName, Layout, Move, PageSet, Pid, Probability, Sandbox, Timestamp, Uid,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// A program is waiting for these very pages: keep the device's queue full.
    Launch,
    /// A launch without a profile may want them: many at once, but never waiting for a busy device.
    Speculation,
    /// A running program may want them: small steps, so that its own reads get in between.
    Guess,
    /// Nobody is waiting: small steps at idle priority, and only while the device is idle too.
    Idle,
}

/// A file that says where to look for more.
#[derive(Clone, Debug, PartialEq)]
pub enum Lead {
    /// What the dynamic loader will read of it, and of the libraries that it needs.
    Libraries(FileName),
    /// The small files beside it that have the same ending.
    Siblings(FileName),
}

#[derive(Clone, Debug)]
pub struct Job {
    pub urgency: Urgency,
    pub forecast: Arc<Forecast>,
    /// What these lead to is added to the forecast.
    pub leads: Vec<Lead>,
    /// The forecasts of enclosing launches, whose ranges need no second reading.
    pub under_way: Vec<Arc<Forecast>>,
    /// On whose behalf it reads.
    pub user: Uid,
    /// The process whose mounts and limits apply.
    pub process: Option<Pid>,
    /// Without a process, private names are found in its layers.
    pub sandbox: Option<Arc<Sandbox>>,
    /// Nobody has been seen to open these very files, so they must be ones that `user` may read.
    pub has_guessed_names: bool,
    /// The launch is missing, so a sample that is cached proves nothing.
    pub looks_at_everything: bool,
    /// Whether a missing or stale layout is worth finding.
    pub may_survey: bool,
    /// During a boot, all the load on a device is the launch's own.
    pub owns_the_load: bool,
    /// Pages are being evicted as it is, so only free memory may be filled.
    pub spares_the_cache: bool,
    pub threshold: Threshold,
    pub budget: Bytes,
    pub policy: Arc<Policy>,
}

impl Job {
    /// A job with what all have in common, for the caller to adjust.
    pub fn new(urgency: Urgency, forecast: Arc<Forecast>, user: Uid, policy: &Arc<Policy>) -> Self {
        let prefetch = &policy.config.prefetch;
        Self {
            urgency,
            sandbox: forecast.sandbox.clone(),
            has_guessed_names: forecast.has_guessed_names,
            forecast,
            leads: Vec::new(),
            under_way: Vec::new(),
            user,
            process: None,
            looks_at_everything: false,
            may_survey: false,
            owns_the_load: false,
            spares_the_cache: false,
            threshold: Threshold { floor: prefetch.min_chance, eviction_cost: Probability::NEVER },
            budget: prefetch.max_per_launch,
            policy: Arc::clone(policy),
        }
    }

    /// The items above the floor, with their indices.
    pub fn likely_items(&self) -> impl Iterator<Item = (usize, &Item)> {
        let items = self.forecast.items().iter().enumerate();
        items.filter(|(_, item)| item.chance > self.threshold.floor)
    }

    /// Whether an enclosing launch's job already takes care of this name.
    pub fn is_under_way(&self, item: &Item) -> bool {
        let mut others = self.under_way.iter().filter_map(|other| other.get(item.file));
        others.any(|other| other.chance > self.threshold.floor)
    }
}

/// Why less was read than was forecast.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Holdback {
    #[error("memory is short")]
    Memory,
    #[error("a plan was cut to its budget")]
    Budget,
    #[error("{0} is busy")]
    Busy(String),
    #[error("{0} may be asleep")]
    Asleep(String),
    #[error("a {0} filesystem does not keep what is read")]
    Uncaching(String),
    #[error("a {0} filesystem does not answer")]
    Unresponsive(String),
    #[error("too many prefetches are in progress")]
    Crowded,
    #[error("the machine is on battery")]
    Battery,
}

#[derive(Debug, Default)]
pub struct JobReport {
    /// Something was found uncached.
    pub was_cold: bool,
    /// The job got to its end without being cancelled.
    pub is_finished: bool,
    /// The pages that were not cached, and were read; in a dry run, that would have been.
    pub fetched: HashMap<FileId, PageSet>,
    pub metadata: Bytes,
    /// Where that metadata lay.
    pub swept: PageSet,
    /// Of the device that most was planned from.
    pub speed: Option<Speed>,
    /// A file is not as it was learned.
    pub has_changed: bool,
    /// Symlinks that lead elsewhere now. The job has stopped, since it would read the old version.
    pub moves: Vec<Move>,
    pub first_read: Option<Timestamp>,
    pub elapsed: Duration,
    pub layout: Option<Layout>,
    pub holdbacks: Vec<Holdback>,
}

impl JobReport {
    pub fn hold_back(&mut self, reason: Holdback) {
        if !self.holdbacks.contains(&reason) {
            self.holdbacks.push(reason);
        }
    }

    pub fn fetched_bytes(&self) -> Bytes {
        self.fetched.values().map(PageSet::bytes).sum()
    }

    pub fn found_all_cached(&self) -> bool {
        !self.was_cold && self.holdbacks.is_empty() && self.moves.is_empty()
    }

    /// Whether all that was forecast is now cached.
    pub fn is_complete(&self) -> bool {
        self.is_finished && self.holdbacks.is_empty()
    }
}
