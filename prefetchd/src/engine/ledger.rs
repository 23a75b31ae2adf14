//! What became of each prefetch: used, late or wasted.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use foldhash::HashMap;

use crate::plan::threshold::HitEstimate;
use crate::plan::{Holdback, JobReport};
use crate::predict::{Ended, Started};
use crate::types::{Bytes, FileId, LaunchId, LaunchKey, PageSet, Pid, Probability, Timestamp};

const RECENT_LAUNCHES: usize = 256;
const RECENT_DELAYS: usize = 64;
const MAX_PENDING_FILES: usize = 32_768;

/// What a job read.
#[derive(Debug, Default)]
pub struct Delivery {
    pub pages: HashMap<FileId, PageSet>,
    /// No probe sees its use, so it counts as used.
    pub metadata: Bytes,
    /// What a program would have waited for all of it.
    pub wait_avoided: Duration,
}

impl Delivery {
    pub fn bytes(&self) -> Bytes {
        self.pages.values().map(PageSet::bytes).sum::<Bytes>() + self.metadata
    }

    fn seconds_per_byte(&self) -> f64 {
        self.wait_avoided.as_secs_f64() / self.bytes().0.max(1) as f64
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub prefetched: Bytes,
    pub used: Bytes,
    pub late: Bytes,
    pub wasted: Bytes,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Anticipated {
    pub read: Bytes,
    pub used: Bytes,
}

/// What was done for a launch, or why nothing was.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Prefetching,
    Learning,
    Paused,
    Cached,
    Refused(Holdback),
    Fetched { bytes: Bytes, is_dry_run: bool, holdbacks: Vec<Holdback>, is_finished: bool },
}

impl Outcome {
    pub fn of(report: &JobReport, is_dry_run: bool) -> Self {
        let bytes = report.fetched_bytes();
        if bytes == Bytes::ZERO && report.is_complete() {
            return Self::Cached;
        }
        let JobReport { ref holdbacks, is_finished, .. } = *report;
        Self::Fetched { bytes, is_dry_run, holdbacks: holdbacks.clone(), is_finished }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefetching => f.write_str("prefetching"),
            Self::Learning => f.write_str("learning"),
            Self::Paused => f.write_str("paused"),
            Self::Cached => f.write_str("already cached"),
            Self::Refused(reason) => reason.fmt(f),
            Self::Fetched { bytes, is_dry_run, holdbacks, is_finished } => {
                match (*bytes, is_dry_run) {
                    (Bytes::ZERO, _) => f.write_str("nothing read")?,
                    (_, true) => write!(f, "would have prefetched {bytes}")?,
                    (_, false) => write!(f, "prefetched {bytes}")?,
                }
                holdbacks.iter().try_for_each(|reason| write!(f, "; {reason}"))?;
                f.write_str(if *is_finished { "" } else { "; stopped early" })
            }
        }
    }
}

#[derive(Clone, Debug)]
pub struct LaunchRecord {
    pub launch: LaunchId,
    pub key: LaunchKey,
    pub pid: Pid,
    pub time: Timestamp,
    pub figures: Figures,
    pub outcome: Outcome,
    pub is_settled: bool,
}

/// A launch is settled once it has ended and its job has reported, in either order.
#[derive(Default)]
struct Account {
    delivery: Option<Delivery>,
    ended: Option<Ended>,
}

#[derive(Default)]
pub struct Ledger {
    launches: u64,
    totals: Figures,
    anticipated: Anticipated,
    wait_saved: Duration,
    hits: HitEstimate,
    /// The latest last.
    recent: VecDeque<LaunchRecord>,
    anticipated_by_launch: HashMap<LaunchKey, Anticipated>,
    delays: VecDeque<Duration>,
    accounts: HashMap<LaunchId, Account>,
    /// Anticipated pages not yet used, for whom, and the seconds that each byte would save.
    waiting: HashMap<FileId, (PageSet, LaunchKey, f64)>,
}

impl Ledger {
    pub fn launches(&self) -> u64 {
        self.launches
    }

    pub fn totals(&self) -> Figures {
        self.totals
    }

    pub fn anticipated(&self) -> Anticipated {
        self.anticipated
    }

    pub fn anticipated_for(&self, key: LaunchKey) -> Anticipated {
        self.anticipated_by_launch.get(&key).copied().unwrap_or_default()
    }

    pub fn wait_saved(&self) -> Duration {
        self.wait_saved
    }

    pub fn hits(&self) -> HitEstimate {
        self.hits
    }

    /// The latest first.
    pub fn recent(&self) -> impl Iterator<Item = &LaunchRecord> {
        self.recent.iter().rev()
    }

    pub fn start(&mut self, started: &Started) {
        self.launches += 1;
        let &Started { launch, key, pid, time, .. } = started;
        self.recent.push_back(LaunchRecord {
            launch,
            key,
            pid,
            time,
            figures: Figures::default(),
            outcome: Outcome::Prefetching,
            is_settled: false,
        });
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_LAUNCHES));
        self.accounts.insert(launch, Account::default());
    }

    /// Every launch gets this, if only with nothing.
    pub fn deliver(&mut self, launch: LaunchId, delivery: Delivery, outcome: Outcome) {
        let bytes = delivery.bytes();
        self.totals.prefetched += bytes;
        self.hits.note_prefetches(bytes.pages().into());
        if let Some(record) = self.record(launch) {
            // A boot is replayed at each mount, and a replay that finds nothing left is no news.
            if bytes > Bytes::ZERO || record.figures.prefetched == Bytes::ZERO {
                record.outcome = outcome;
            }
            record.figures.prefetched += bytes;
        }
        let Some(account) = self.accounts.get_mut(&launch) else { return };
        let held = account.delivery.get_or_insert_default();
        held.metadata += delivery.metadata;
        held.wait_avoided += delivery.wait_avoided;
        for (file, pages) in delivery.pages {
            held.pages.entry(file).or_default().extend(pages.ranges().iter().copied());
        }
        self.settle(launch);
    }

    pub fn delivered(&self, launch: LaunchId, file: FileId) -> Option<&PageSet> {
        self.accounts.get(&launch)?.delivery.as_ref()?.pages.get(&file)
    }

    pub fn end(&mut self, ended: Ended) {
        let launch = ended.launch;
        self.accounts.entry(launch).and_modify(|account| account.ended = Some(ended));
        self.settle(launch);
    }

    fn settle(&mut self, launch: LaunchId) {
        let is_whole = |account: &Account| account.delivery.is_some() && account.ended.is_some();
        let account =
            self.accounts.get(&launch).is_some_and(is_whole).then(|| self.accounts.remove(&launch));
        let Some(Some(Account { delivery: Some(delivery), ended: Some(ended) })) = account else {
            return;
        };

        let mut figures =
            Figures { prefetched: delivery.bytes(), used: delivery.metadata, ..Figures::default() };
        let (mut touched, mut missed, nothing) = (Bytes::ZERO, Bytes::ZERO, PageSet::default());
        for (file, usage) in ended.usage.iter() {
            let fetched = delivery.pages.get(&file).unwrap_or(&nothing);
            // Where faults go unreported, a mapped file's pages are given the benefit of the doubt.
            figures.used +=
                if usage.is_unseen { fetched.bytes() } else { fetched.overlap(&usage.pages) };
            let forecast = ended.forecast.as_ref().and_then(|forecast| forecast.get(file));
            let own_reads: PageSet = usage.missed.intersection(&usage.pages);
            figures.late += forecast.map_or(Bytes::ZERO, |item| {
                item.pages_above(Probability::NEVER).overlap(&own_reads)
            });
            (touched, missed) = (touched + usage.pages.bytes(), missed + own_reads.bytes());

            let reread = fetched.ranges().iter().chain(usage.missed.ranges()).copied().collect();
            self.settle_anticipated(file, (!usage.is_unseen).then_some(&usage.pages), &reread);
        }
        figures.wasted = figures.prefetched.saturating_sub(figures.used);
        let untagged = figures.used + missed;
        self.hits.note_accesses(
            touched.saturating_sub(untagged).pages().into(),
            untagged.pages().into(),
        );
        self.totals.late += figures.late;
        self.credit(figures.used, figures.wasted, delivery.seconds_per_byte());
        if let Some(record) = self.record(launch) {
            (record.figures, record.is_settled) = (figures, true);
        }
    }

    /// Pages that had to be read again were evicted in between, and so were of no use.
    fn settle_anticipated(&mut self, file: FileId, touched: Option<&PageSet>, reread: &PageSet) {
        let Some((pages, key, seconds_per_byte)) = self.waiting.remove(&file) else { return };
        let kept: PageSet =
            pages.ranges().iter().flat_map(|&range| reread.missing(range)).collect();
        let touched = touched.unwrap_or(&kept);
        let used = kept.overlap(touched);
        self.anticipated.used += used;
        self.anticipated_by_launch.entry(key).and_modify(|figures| figures.used += used);
        self.wait_saved += Duration::from_secs_f64(seconds_per_byte * used.0 as f64);
        let rest: PageSet =
            kept.ranges().iter().flat_map(|&range| touched.missing(range)).collect();
        if !rest.is_empty() {
            self.waiting.insert(file, (rest, key, seconds_per_byte));
        }
    }

    pub fn anticipate(&mut self, key: LaunchKey, delivery: Delivery) {
        if self.waiting.len() > MAX_PENDING_FILES
            || self.anticipated_by_launch.len() > MAX_PENDING_FILES
        {
            self.forget_names();
        }
        let own = self.anticipated_by_launch.entry(key).or_default();
        for figures in [own, &mut self.anticipated] {
            figures.read += delivery.bytes().saturating_sub(delivery.metadata);
        }
        let seconds_per_byte = delivery.seconds_per_byte();
        for (file, pages) in delivery.pages {
            let (held, ..) =
                self.waiting.entry(file).or_insert((PageSet::default(), key, seconds_per_byte));
            held.extend(pages.ranges().iter().copied());
        }
    }

    pub fn note_delay(&mut self, exec_to_first_read: Duration) {
        self.delays.push_back(exec_to_first_read);
        self.delays.drain(..self.delays.len().saturating_sub(RECENT_DELAYS));
    }

    pub fn median_delay(&self) -> Option<Duration> {
        let mut delays = Vec::from(self.delays.clone());
        delays.sort_unstable();
        delays.get(delays.len() / 2).copied()
    }

    /// Drops all that refers to particular programs and files. The totals stay.
    pub fn forget_names(&mut self) {
        self.recent.clear();
        self.waiting.clear();
        self.anticipated_by_launch.clear();
    }

    fn credit(&mut self, used: Bytes, wasted: Bytes, seconds_per_byte: f64) {
        self.totals.used += used;
        self.totals.wasted += wasted;
        self.wait_saved += Duration::from_secs_f64(seconds_per_byte * used.0 as f64);
    }

    fn record(&mut self, launch: LaunchId) -> Option<&mut LaunchRecord> {
        self.recent.iter_mut().rev().find(|record| record.launch == launch)
    }
}
