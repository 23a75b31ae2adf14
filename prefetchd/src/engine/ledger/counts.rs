//! The totals, the recent launches, and an account for each launch in progress.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::account::{self, Account, Delivery, Figures};
use super::outcome::Outcome;
use crate::plan::threshold::HitEstimate;
use crate::plan::{Heading, Holdback, Job};
use crate::predict::{Ended, Predictor, Start, Started, Unaided};
use crate::types::{
    Action, Bytes, Event, FileId, FileName, LaunchId, LaunchKey, Pid, Sandbox, Timestamp,
};

/// Several screens of `top`, and few enough to search one by one.
const RECENT_LAUNCHES: usize = 256;
/// Enough for a steady median, which still follows a change within a day's launches.
const RECENT_DELAYS: usize = 64;
/// Anticipated files whose use is awaited, in about 2 MB. Beyond that the count starts afresh.
const MAX_PENDING_FILES: usize = 32_768;

/// Read before any launch asked for it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Anticipated {
    pub read: Bytes,
    pub used: Bytes,
}

/// Read for streams and working sets.
#[derive(Clone, Copy, Debug, Default)]
pub struct DataFigures {
    pub streamed: Bytes,
    /// The part that its reader has gone through.
    pub streamed_used: Bytes,
    pub restored: Bytes,
}

/// How much sooner launches were through than when they were cold and the daemon read nothing. In
/// seconds, with gains and losses apart so that each only grows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Wait {
    pub saved: f64,
    pub lost: f64,
    /// The number of launches that had an unaided launch to compare with.
    pub launches: u64,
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
    /// These go on after the launch is over.
    pub data: DataFigures,
    pub outcome: Outcome,
    pub is_over: bool,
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

/// Since the daemon started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub launches: u64,
    pub profiles: Figures,
    pub speculated: Figures,
    pub anticipated: Anticipated,
    pub data: DataFigures,
    pub wait: Wait,
    pub hits: HitEstimate,
}

#[derive(Default)]
pub struct Ledger {
    pub totals: Totals,
    accounts: HashMap<LaunchId, Account>,
    /// The latest last.
    recent: VecDeque<LaunchRecord>,
    anticipated_by_launch: HashMap<LaunchKey, Anticipated>,
    delays: VecDeque<Duration>,
    /// By every job that has reported.
    read: Bytes,
    /// Anticipated pages not yet used, and for whom each file was read.
    waiting: Delivery,
    waiting_for: HashMap<FileId, LaunchKey>,
}

impl Ledger {
    pub fn anticipated_for(&self, key: LaunchKey) -> Anticipated {
        self.anticipated_by_launch.get(&key).copied().unwrap_or_default()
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

    /// Of a launch that is in progress, or still has a job.
    pub fn account(&self, launch: LaunchId) -> Option<&Account> {
        self.accounts.get(&launch)
    }

    pub fn open(&mut self, started: &Started) {
        self.totals.launches += 1;
        let &Started { launch, key, pid, time, .. } = started;
        self.recent.push_back(LaunchRecord {
            launch,
            key,
            program: started.program.clone(),
            sandbox: started.sandbox.clone(),
            pid,
            time,
            figures: Figures::default(),
            data: DataFigures::default(),
            outcome: Outcome::Unknown,
            is_over: false,
        });
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_LAUNCHES));
        let account = Account { read_before: self.read, exec_time: time, ..Account::default() };
        self.accounts.insert(launch, account);
    }

    /// A miss that several nested launches foresaw counts as late only for the innermost.
    pub fn note_miss(&mut self, event: &Event, predictor: &Predictor) {
        let Action::Miss { file, pages, .. } = event.action else { return };
        let launches = predictor.live().launches_with(event.pid, event.user);
        for outer in launches.rev().filter(|launch| launch.foresees(file)).skip(1) {
            let account = self.accounts.get_mut(&outer.id());
            account
                .into_iter()
                .for_each(|it| it.late_inside.entry(file).or_default().insert(pages));
        }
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

    pub fn note_learning(&mut self, launch: LaunchId) {
        if let Some(record) =
            self.record(launch).filter(|record| record.outcome == Outcome::Unknown)
        {
            record.outcome = Outcome::Learning;
        }
    }

    /// Counts what a job has read, under its heading.
    pub fn note_job(&mut self, job: &Job, delivery: &Delivery) {
        let (bytes, launch) = (delivery.bytes(), job.owner.launch);
        self.read += bytes;
        let account = launch.and_then(|id| self.accounts.get_mut(&id));
        match (job.heading, job.owner.command) {
            (Heading::Profile | Heading::Borrowed, _) => {
                if let Some(account) = account {
                    account.prefetched.include(delivery);
                    account.prefetched_bytes = account.prefetched.bytes();
                }
                self.totals.profiles.prefetched += bytes;
                self.totals.hits.note_prefetches(bytes.pages().into());
                let record = launch.and_then(|id| self.record(id));
                record.into_iter().for_each(|it| it.figures.prefetched += bytes);
            }
            (Heading::Speculation, _) => {
                account.into_iter().for_each(|it| it.speculated.include(delivery));
                self.totals.speculated.prefetched += bytes;
            }
            (Heading::Stream, Some(command)) => self.note_streamed(command, bytes, Bytes::ZERO),
            (Heading::WorkingSet, Some(command)) => {
                self.data_figures(command).for_each(|figures| figures.restored += bytes);
            }
            (Heading::Anticipation, Some(command)) => self.anticipate(command, delivery),
            // The use of a guess is counted by the opens that follow it.
            (Heading::Guess, _) | (_, None) => {}
        }
    }

    pub fn note_streamed(&mut self, command: LaunchKey, read: Bytes, used: Bytes) {
        for figures in self.data_figures(command) {
            figures.streamed += read;
            figures.streamed_used += used;
        }
    }

    /// The totals, and those of the latest launch of `command`.
    fn data_figures(&mut self, command: LaunchKey) -> impl Iterator<Item = &mut DataFigures> {
        let latest = self.recent.iter_mut().rev().find(|record| record.key == command);
        latest.map(|record| &mut record.data).into_iter().chain([&mut self.totals.data])
    }

    fn anticipate(&mut self, key: LaunchKey, delivery: &Delivery) {
        if self.waiting_for.len().max(self.anticipated_by_launch.len()) > MAX_PENDING_FILES {
            self.forget_anticipated();
        }
        let delivery = Delivery { metadata: Bytes::ZERO, pages: delivery.pages.clone() };
        self.totals.anticipated.read += delivery.bytes();
        self.anticipated_by_launch.entry(key).or_default().read += delivery.bytes();
        self.waiting_for.extend(delivery.pages.keys().map(|&file| (file, key)));
        self.waiting.include(&delivery);
    }

    pub fn note_first_read(&mut self, launch: LaunchId, time: Timestamp) {
        self.delays.extend(self.accounts.get(&launch).map(|account| time - account.exec_time));
        self.delays.drain(..self.delays.len().saturating_sub(RECENT_DELAYS));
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

    /// Counts a launch that is over. `unaided` is the cold launch of it to compare with. Returns
    /// the one that it makes itself, if the daemon read nothing for anyone meanwhile.
    pub fn close(&mut self, ended: &Ended, unaided: Option<Unaided>) -> Option<Unaided> {
        let account = &self.accounts.remove(&ended.started.launch)?;
        if ended.was_cold {
            self.note_learning(ended.started.launch);
        }
        let figures = account.figures(ended);
        self.totals.profiles.used += figures.used;
        self.totals.profiles.late += figures.late;
        self.totals.profiles.wasted += figures.wasted;
        let touched = ended.usage.used();
        let missed_pages: Bytes = account::missed_and_used(ended).map(|(_, it)| it.bytes()).sum();
        let untagged = figures.used + missed_pages;
        let tagged = touched.saturating_sub(untagged);
        self.totals.hits.note_accesses(tagged.pages().into(), untagged.pages().into());
        let missed = ended.usage.missed();
        if let Some(record) = self.record(ended.started.launch) {
            (record.figures, record.is_over) = (figures, true);
            if record.outcome == Outcome::Cached && (ended.was_cold || missed_pages > Bytes::ZERO) {
                record.outcome = Outcome::Unforeseen(missed);
            }
        }
        let speculated = account.speculated.used_by(ended).bytes();
        self.totals.speculated.used += speculated;
        let help = figures.used + speculated + self.claim_anticipated(account, ended).bytes();

        // Without a trace, a launch seems to be through at its last miss.
        let is_timed = ended.coverage.has_all_pages;
        if let Some(unaided) = unaided.filter(|_| is_timed && help > Bytes::ZERO) {
            // Of a launch that was mostly cached, most of the gain is not the daemon's.
            let share = (help.0 as f64 / unaided.missed.0.max(1) as f64).min(1.0);
            let seconds = share * (unaided.duration.as_secs_f64() - ended.duration.as_secs_f64());
            self.totals.wait.saved += seconds.max(0.0);
            self.totals.wait.lost -= seconds.min(0.0);
            self.totals.wait.launches += 1;
        }
        let is_unaided = is_timed && ended.was_cold && self.read == account.read_before;
        is_unaided.then_some(Unaided { duration: ended.duration, missed })
    }

    /// The anticipated pages that `ended` used. Those that had to be read again were evicted in
    /// between, and so were of no use.
    fn claim_anticipated(&mut self, account: &Account, ended: &Ended) -> Delivery {
        let mut offered = Delivery::default();
        if self.waiting.pages.is_empty() {
            return offered;
        }
        let is_untraced = ended.coverage.start == Start::Never;
        let forecast =
            ended.started.forecast.iter().filter(|_| is_untraced).flat_map(|it| it.items());
        for file in ended.usage.iter().map(|(file, _)| file).chain(forecast.map(|item| item.file)) {
            if let Some(pages) = self.waiting.pages.remove(&file) {
                let reread = account.prefetched.pages.get(&file);
                let kept = reread.map_or(pages.clone(), |reread| pages.without(reread));
                offered.pages.insert(file, kept);
            }
        }
        let claimed = offered.used_by(ended);
        for (file, pages) in offered.pages {
            let used = claimed.pages.get(&file).cloned().unwrap_or_default();
            self.totals.anticipated.used += used.bytes();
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
