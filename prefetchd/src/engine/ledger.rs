//! Keeps the counts: what became of each prefetch, for each launch and in all.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::account::{Delivery, Figures, Misses};
use super::outcome::Outcome;
use crate::plan::Holdback;
use crate::plan::threshold::HitEstimate;
use crate::predict::{Ended, Start, Started};
use crate::types::{
    Bytes, FileId, FileName, LaunchId, LaunchKey, PageSet, Pid, Sandbox, Timestamp,
};

const RECENT_LAUNCHES: usize = 256;
const RECENT_DELAYS: usize = 64;
const MAX_PENDING_FILES: usize = 32_768;

/// Read before any launch asked for it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Anticipated {
    pub read: Bytes,
    pub used: Bytes,
}

/// In seconds. Gains and losses are kept apart so that each only grows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wait {
    pub saved: f64,
    pub lost: f64,
}

#[derive(Clone, Debug)]
pub struct LaunchRecord {
    pub launch: LaunchId,
    pub key: LaunchKey,
    pub program: FileName,
    pub sandbox: Option<Arc<Sandbox>>,
    pub pid: Pid,
    pub time: Timestamp,
    pub figures: Figures,
    pub outcome: Outcome,
    pub is_settled: bool,
}

impl LaunchRecord {
    pub fn holdbacks(&self) -> &[Holdback] {
        match &self.outcome {
            Outcome::Refused(reason) => std::slice::from_ref(reason),
            Outcome::Fetched { holdbacks, .. } => holdbacks,
            _ => &[],
        }
    }
}

/// It is settled once its launch has ended and its jobs have reported, in either order.
#[derive(Default)]
struct Account {
    enclosing: Vec<LaunchId>,
    jobs: u32,
    own: Delivery,
    speculated: Delivery,
    /// What the launches inside it have used of their own deliveries, and the wait that they were
    /// found to have been saved.
    inner: Delivery,
    inner_seconds_saved: f64,
    ended: Option<Ended>,
}

#[derive(Default)]
pub struct Ledger {
    launches: u64,
    totals: Figures,
    speculated: Figures,
    anticipated: Anticipated,
    wait: Wait,
    hits: HitEstimate,
    /// The latest last.
    recent: VecDeque<LaunchRecord>,
    anticipated_by_launch: HashMap<LaunchKey, Anticipated>,
    delays: VecDeque<Duration>,
    accounts: HashMap<LaunchId, Account>,
    /// Anticipated pages not yet used, and for whom each file was read.
    waiting: Delivery,
    waiting_for: HashMap<FileId, LaunchKey>,
    miss_costs: Vec<(LaunchKey, Duration)>,
}

impl Ledger {
    pub fn launches(&self) -> u64 {
        self.launches
    }

    pub fn totals(&self) -> Figures {
        self.totals
    }

    pub fn speculated(&self) -> Figures {
        self.speculated
    }

    pub fn anticipated(&self) -> Anticipated {
        self.anticipated
    }

    pub fn anticipated_for(&self, key: LaunchKey) -> Anticipated {
        self.anticipated_by_launch.get(&key).copied().unwrap_or_default()
    }

    pub fn wait(&self) -> Wait {
        self.wait
    }

    pub fn hits(&self) -> HitEstimate {
        self.hits
    }

    /// The latest first.
    pub fn recent(&self) -> impl Iterator<Item = &LaunchRecord> {
        self.recent.iter().rev()
    }

    pub fn median_delay(&self) -> Option<Duration> {
        let mut delays = Vec::from(self.delays.clone());
        delays.sort_unstable();
        delays.get(delays.len() / 2).copied()
    }

    pub fn delivered(&self, launch: LaunchId, file: FileId) -> Option<&PageSet> {
        self.accounts.get(&launch)?.own.pages.get(&file)
    }

    /// What a miss has been found to cost launches since the last call.
    pub fn take_miss_costs(&mut self) -> Vec<(LaunchKey, Duration)> {
        std::mem::take(&mut self.miss_costs)
    }

    pub fn start(&mut self, started: &Started) {
        self.launches += 1;
        let &Started { launch, key, pid, time, .. } = started;
        self.recent.push_back(LaunchRecord {
            launch,
            key,
            program: started.program.clone(),
            sandbox: started.sandbox.clone(),
            pid,
            time,
            figures: Figures::default(),
            outcome: Outcome::Unknown,
            is_settled: false,
        });
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_LAUNCHES));
        self.accounts
            .insert(launch, Account { enclosing: started.enclosing.clone(), ..Account::default() });
    }

    /// A launch can be served more than once, and finding nothing left to read is then no news.
    pub fn note_outcome(&mut self, launch: LaunchId, outcome: Outcome) {
        let has_read = matches!(outcome, Outcome::Fetched { bytes, .. } if bytes > Bytes::ZERO);
        if let Some(record) = self.record(launch)
            && (has_read || record.figures.prefetched == Bytes::ZERO)
        {
            record.outcome = outcome;
        }
    }

    pub fn note_tracing(&mut self, launch: LaunchId) {
        if let Some(record) =
            self.record(launch).filter(|record| record.outcome == Outcome::Unknown)
        {
            record.outcome = Outcome::Learning;
        }
    }

    /// The launch's account stays open until [`Self::deliver`] or [`Self::speculate`].
    pub fn note_job(&mut self, launch: LaunchId) {
        self.accounts.entry(launch).and_modify(|account| account.jobs += 1);
    }

    pub fn deliver(&mut self, launch: LaunchId, delivery: &Delivery) {
        let bytes = delivery.bytes();
        self.totals.prefetched += bytes;
        self.hits.note_prefetches(bytes.pages().into());
        if let Some(record) = self.record(launch) {
            record.figures.prefetched += bytes;
        }
        if let Some(account) = self.accounts.get_mut(&launch) {
            account.own.include(delivery);
            account.jobs = account.jobs.saturating_sub(1);
        }
        self.settle_if_due(launch);
    }

    pub fn speculate(&mut self, launch: LaunchId, delivery: &Delivery) {
        self.speculated.prefetched += delivery.bytes();
        if let Some(account) = self.accounts.get_mut(&launch) {
            account.speculated.include(delivery);
            account.jobs = account.jobs.saturating_sub(1);
        }
        self.settle_if_due(launch);
    }

    pub fn end(&mut self, ended: Ended) {
        let launch = ended.launch;
        self.accounts.entry(launch).and_modify(|account| account.ended = Some(ended));
        self.settle_if_due(launch);
    }

    pub fn anticipate(&mut self, key: LaunchKey, delivery: Delivery) {
        if self.waiting_for.len().max(self.anticipated_by_launch.len()) > MAX_PENDING_FILES {
            self.forget_anticipated();
        }
        let delivery =
            Delivery { pages: delivery.pages, speed: delivery.speed, ..Delivery::default() };
        self.anticipated.read += delivery.bytes();
        self.anticipated_by_launch.entry(key).or_default().read += delivery.bytes();
        self.waiting_for.extend(delivery.pages.keys().map(|&file| (file, key)));
        self.waiting.include(&delivery);
    }

    pub fn note_delay(&mut self, exec_to_first_read: Duration) {
        self.delays.push_back(exec_to_first_read);
        self.delays.drain(..self.delays.len().saturating_sub(RECENT_DELAYS));
    }

    pub fn note_wait(&mut self, seconds_saved: f64) {
        self.wait.saved += seconds_saved.max(0.0);
        self.wait.lost -= seconds_saved.min(0.0);
    }

    /// Drops all that refers to particular programs and files. The totals stay.
    pub fn forget_names(&mut self) {
        self.recent.clear();
        self.forget_anticipated();
    }

    fn forget_anticipated(&mut self) {
        self.waiting = Delivery::default();
        self.waiting_for.clear();
        self.anticipated_by_launch.clear();
    }

    fn settle_if_due(&mut self, launch: LaunchId) {
        let is_due =
            self.accounts.get(&launch).is_some_and(|it| it.jobs == 0 && it.ended.is_some());
        if is_due
            && let Some(mut account) = self.accounts.remove(&launch)
            && let Some(ended) = account.ended.take()
        {
            self.settle(&account, &ended);
        }
    }

    fn settle(&mut self, account: &Account, ended: &Ended) {
        let misses = Misses::of(ended);
        let mut help = account.own.used_by(ended);
        let prefetched = account.own.bytes();
        let used = help.bytes();
        let figures = Figures {
            prefetched,
            used,
            late: misses.late(ended),
            wasted: prefetched.saturating_sub(used),
        };
        self.totals.used += figures.used;
        self.totals.late += figures.late;
        self.totals.wasted += figures.wasted;
        let touched: Bytes = ended.usage.iter().map(|(_, usage)| usage.pages.bytes()).sum();
        let untagged = used + misses.used();
        self.hits.note_accesses(
            touched.saturating_sub(untagged).pages().into(),
            untagged.pages().into(),
        );
        if let Some(record) = self.record(ended.launch) {
            record.figures = figures;
            record.is_settled = true;
            if record.outcome == Outcome::Cached && misses.read > Bytes::ZERO {
                record.outcome = Outcome::Unforeseen(misses.read);
            }
        }

        help.include(&self.claim_anticipated(account, ended));
        let guessed_right = account.speculated.used_by(ended);
        self.speculated.used += guessed_right.bytes();
        if prefetched + help.bytes() + account.inner.bytes() == Bytes::ZERO
            && !self.shares_a_disk(account)
        {
            self.miss_costs
                .extend(misses.cost(ended, &guessed_right).map(|cost| (ended.key, cost)));
        }
        help.include(&guessed_right);
        if prefetched + account.speculated.bytes() + help.bytes() == Bytes::ZERO {
            return self.pass_outwards(account, &account.inner, account.inner_seconds_saved);
        }
        help.include(&account.inner);
        // Its wait includes that of the launches inside it, which have been counted already.
        let seconds_saved = misses.seconds_saved(ended, &help);
        tracing::debug!(
            "{:?} stalled for {:?}, and was saved {seconds_saved:.3} s",
            ended.launch,
            ended.usage.stalls.total()
        );
        self.note_wait(seconds_saved - account.inner_seconds_saved);
        self.pass_outwards(account, &help, seconds_saved);
    }

    /// Whether a launch around it has been read for.
    fn shares_a_disk(&self, account: &Account) -> bool {
        let mut enclosing = account.enclosing.iter().filter_map(|outer| self.accounts.get(outer));
        enclosing.any(|outer| {
            outer.jobs > 0 || outer.own.bytes() + outer.speculated.bytes() > Bytes::ZERO
        })
    }

    fn pass_outwards(&mut self, account: &Account, help: &Delivery, seconds_saved: f64) {
        let nearest = account.enclosing.iter().rfind(|outer| self.accounts.contains_key(outer));
        if let Some(outer) = nearest.and_then(|outer| self.accounts.get_mut(outer)) {
            outer.inner.include(help);
            outer.inner_seconds_saved += seconds_saved;
        }
    }

    /// The anticipated pages that `ended` used. Those that had to be read again were evicted in
    /// between, and so were of no use.
    fn claim_anticipated(&mut self, account: &Account, ended: &Ended) -> Delivery {
        let mut offered = Delivery { speed: self.waiting.speed, ..Delivery::default() };
        if self.waiting.pages.is_empty() {
            return offered;
        }
        let is_untraced = ended.coverage.start == Start::Never;
        let forecast = ended.forecast.iter().filter(|_| is_untraced).flat_map(|it| it.items());
        for file in ended.usage.iter().map(|(file, _)| file).chain(forecast.map(|item| item.file)) {
            if let Some(pages) = self.waiting.pages.remove(&file) {
                let reread = account.own.pages.get(&file);
                offered
                    .pages
                    .insert(file, reread.map_or(pages.clone(), |reread| pages.without(reread)));
            }
        }
        let claimed = offered.used_by(ended);
        for (file, pages) in offered.pages {
            let used = claimed.pages.get(&file).cloned().unwrap_or_default();
            self.anticipated.used += used.bytes();
            if let Some(figures) =
                self.waiting_for.get(&file).and_then(|key| self.anticipated_by_launch.get_mut(key))
            {
                figures.used += used.bytes();
            }
            let missed =
                ended.usage.get(file).map(|usage| usage.missed.clone()).unwrap_or_default();
            match pages.without(&used).without(&missed) {
                rest if rest.is_empty() => drop(self.waiting_for.remove(&file)),
                rest => drop(self.waiting.pages.insert(file, rest)),
            }
        }
        claimed
    }

    fn record(&mut self, launch: LaunchId) -> Option<&mut LaunchRecord> {
        self.recent.iter_mut().rev().find(|record| record.launch == launch)
    }
}
