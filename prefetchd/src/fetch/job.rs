//! What the fetcher is asked to do, and what it reports.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use foldhash::HashMap;

use crate::config::{Config, Filter};
use crate::mounts::Mounts;
use crate::plan::threshold::Threshold;
use crate::predict::{Forecast, Layout, Rank};
use crate::types::{Bytes, FileId, PageSet, Pid, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// A program is waiting for these very pages: keep the device's queue full.
    Launch,
    /// A running program may want them: small steps, so that its own reads get in between.
    Guess,
    /// Nobody is waiting: small steps at idle priority, and only while the device is idle too.
    Idle,
}

/// The configuration, with its lists compiled.
pub struct Policy {
    pub config: Config,
    pub filter: Filter,
    pub is_dry_run: bool,
}

pub struct Job {
    pub urgency: Urgency,
    pub forecast: Arc<Forecast>,
    /// The plans of enclosing launches, whose ranges need no second reading.
    pub under_way: Vec<Arc<Forecast>>,
    /// The process whose mounts and memory limits apply, under the daemon's /proc.
    pub process: Option<Pid>,
    /// Whether a missing or stale layout is worth finding.
    pub may_survey: bool,
    /// During a boot, all the load on a device is the launch's own.
    pub owns_the_load: bool,
    /// Pages are being evicted as it is, so only free memory may be filled.
    pub spares_the_cache: bool,
    pub threshold: Threshold,
    pub budget: Bytes,
    pub mounts: Arc<Mounts>,
    pub policy: Arc<Policy>,
    pub leash: Arc<Leash>,
}

/// How the daemon steers a job that is running.
#[derive(Debug, Default)]
pub struct Leash {
    is_cancelled: AtomicBool,
    progress: AtomicU32,
}

impl Leash {
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    pub fn set_progress(&self, progress: Rank) {
        self.progress.store(progress.0, Relaxed);
    }

    /// Whether the launch is so far beyond `rank` that it has evidently done without.
    pub fn has_passed(&self, rank: Rank) -> bool {
        self.progress.load(Relaxed) / 2 > rank.0.saturating_add(Bytes::mib(16).pages())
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
pub struct Report {
    /// Something was found uncached.
    pub was_cold: bool,
    /// The job got to its end without being cancelled.
    pub is_finished: bool,
    /// The pages that were not cached, and were read; in a dry run, that would have been.
    pub fetched: HashMap<FileId, PageSet>,
    pub metadata: Bytes,
    pub first_read: Option<Timestamp>,
    /// How long the same requests would have taken one after another.
    pub serial_time: Duration,
    pub elapsed: Duration,
    pub layout: Option<Layout>,
    pub holdbacks: Vec<Holdback>,
}

impl Report {
    pub fn fetched_bytes(&self) -> Bytes {
        self.fetched.values().map(PageSet::bytes).sum()
    }

    /// Whether all that was forecast is now cached.
    pub fn is_complete(&self) -> bool {
        self.is_finished && self.holdbacks.is_empty()
    }
}
