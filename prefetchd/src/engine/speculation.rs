//! Reads ahead of a cold launch that has no profile, by its misses and by other commands' profiles.
//!
//! Both are paid from one credit, which only the launch's own reading refills. So the launch and
//! the daemon together read at most twice what the launch would have alone, and [`FIRST_CREDIT`].

use std::sync::Arc;

use super::account::Account;
use crate::config::Policy;
use crate::plan::speculate::{self, MissPattern};
use crate::plan::{Job, JobKind, Speed};
use crate::predict::{Forecast, Usage};
use crate::types::{Bytes, FileId, PageRange, Pid, Rank, Uid};

/// What may be read before any guess has come true. It holds the first libraries of a large program,
/// and is less than a launch of a shell reads from a cold disk.
const FIRST_CREDIT: Bytes = Bytes::mib(4);
/// The kernel's usual read-ahead. A launch that uses any of it would have read all of it.
const READ_AHEAD: Bytes = Bytes::kib(128);
/// A borrowed forecast is read in parts of at least this size, which keep a disk's queue full.
const SMALLEST_PART: Bytes = Bytes::kib(512);
/// Once a launch has come this far along a borrowed forecast, it is worth that one's sweep too.
const SWEEP_FROM: Bytes = Bytes::mib(2);

/// Other commands' forecast, of which a part at a time is read while the launch follows it.
struct Borrowed {
    forecast: Arc<Forecast>,
    /// The rank of the latest file of it that the launch has used.
    reached: Rank,
    /// The ranks of the last part.
    part: std::ops::Range<Rank>,
}

#[derive(Default)]
pub struct Speculation {
    pub pattern: MissPattern,
    borrowed: Option<Borrowed>,
    /// The process that missed last, whose view and limits the jobs get.
    pub process: Option<Pid>,
    /// A miss costs less on its device than following the pattern does.
    is_device_fast: bool,
}

impl Speculation {
    /// Whether a miss could lead to a job.
    pub fn is_useful(&self) -> bool {
        !self.is_device_fast || self.borrowed.is_some()
    }

    pub fn follows_misses(&self) -> bool {
        !self.is_device_fast
    }

    pub fn note_speed(&mut self, speed: Speed) {
        self.is_device_fast = !speculate::pays_on(speed);
    }

    /// The launch has used `file`, from `first_page` on, and `forecast` may hold it.
    pub fn note_use(&mut self, forecast: &Arc<Forecast>, file: FileId, first_page: u32) {
        let Some(item) = forecast.get(file) else { return };
        let reached = item.first_use(PageRange::new(first_page, first_page.saturating_add(1)));
        match self.borrowed.as_mut().filter(|it| Arc::ptr_eq(&it.forecast, forecast)) {
            Some(borrowed) => borrowed.reached = borrowed.reached.max(reached),
            None => {
                let forecast = Arc::clone(forecast);
                self.borrowed = Some(Borrowed { forecast, reached, part: Rank(0)..Rank(0) });
            }
        }
    }

    pub fn has_work(&self) -> bool {
        self.is_next_part_due() || (self.follows_misses() && self.pattern.has_guesses())
    }

    /// The launch is half-way through the last part.
    fn is_next_part_due(&self) -> bool {
        self.borrowed
            .as_ref()
            .is_some_and(|it| it.reached.0 >= it.part.start.0.midpoint(it.part.end.0))
    }

    /// A job that may spend most of `credit`. The rest is for what turns up while it runs.
    pub fn take_job(&mut self, credit: Bytes, user: Uid, policy: &Arc<Policy>) -> Option<Job> {
        let share = credit.scaled(0.75).min(policy.config.prefetch.max_per_launch);
        let is_part_due = self.is_next_part_due() && share >= SMALLEST_PART;
        let job = if let Some(borrowed) = self.borrowed.as_mut().filter(|_| is_part_due) {
            let start = borrowed.part.end.max(borrowed.reached);
            borrowed.part = start..Rank(start.0.saturating_add(share.pages()));
            let mut part = borrowed.forecast.part(borrowed.part.clone());
            if borrowed.reached.0 >= SWEEP_FROM.pages() {
                part.layout = Arc::clone(&borrowed.forecast.layout);
            }
            Job::new(JobKind::Borrowed, Arc::new(part), user, policy)
        } else if self.follows_misses() && self.pattern.has_guesses() && share >= Bytes::PAGE {
            let (items, searches) = self.pattern.take_guesses();
            Job {
                searches,
                ..Job::new(JobKind::Speculation, Arc::new(Forecast::new(items)), user, policy)
            }
        } else {
            return None;
        };
        Some(Job { budget: share, process: self.process, ..job })
    }
}

/// What may still be read on a guess. `reserved` is the budget of the jobs that have yet to report.
pub fn credit(account: &Account, usage: &Usage, reserved: Bytes) -> Bytes {
    let delivered = account.prefetched.pages.iter().chain(&account.speculated.pages);
    let spared: Bytes = delivered
        .filter_map(|(&file, pages)| {
            let used = pages.intersection(&usage.get(file)?.pages);
            Some(pages.bytes().min(Bytes(used.blocks(READ_AHEAD) * READ_AHEAD.0)))
        })
        .sum();
    // The launch would have read what it missed and what it was spared. As much again may be wasted.
    let spent = account.prefetched.bytes() + account.speculated.bytes() + reserved;
    (FIRST_CREDIT + usage.missed() + spared + spared).saturating_sub(spent)
}
