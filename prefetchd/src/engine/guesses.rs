//! Reads what the sequence model expects after an open, and finds out whether it was right.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::account::{Delivery, Figures};
use super::governor::{Demand, Reason};
use super::jobs::{JobHandle, Jobs};
use super::message::JobId;
use crate::plan::{Job, JobKind};
use crate::predict::{Forecast, Predictor};
use crate::types::{Bytes, FileId, Hooks, Pid, Timestamp};

/// Guesses are the least certain reads, so they take only a few of the jobs.
const MAX_JOBS: usize = 4;
/// A guessed file that has not been opened by then was a wrong guess.
const LIFETIME: Duration = Duration::from_secs(30);
/// Guessed files that are awaited, in about 1 MB. More only go uncounted.
const MAX_PENDING: usize = 32_768;
/// How long a process is traced after a guess is made or comes true. A right guess leaves no miss,
/// so only tracing tells the model how the process goes on.
const TRACED_FOR: Duration = Duration::from_secs(1);

struct Guess {
    made: Timestamp,
    was_opened: bool,
    read: Bytes,
}

/// A process that is being guessed for.
struct Traced {
    until: Timestamp,
    jobs: Vec<JobHandle>,
}

#[derive(Default)]
pub struct Guesses {
    /// The processes that have opened a file since the last tick. One guess serves all their opens.
    openers: Vec<Pid>,
    traced: HashMap<Pid, Traced>,
    pending: HashMap<FileId, Guess>,
    figures: Figures,
}

impl Guesses {
    pub fn figures(&self) -> Figures {
        self.figures
    }

    pub fn is_tracing(&self, pid: Pid) -> bool {
        self.traced.contains_key(&pid)
    }

    pub fn demand(&self) -> Option<Demand> {
        let demand = Demand { hooks: Hooks::PageCache, reason: Reason::Guesses, is_idle: false };
        (!self.traced.is_empty()).then_some(demand)
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.traced.values().filter(|it| it.jobs.is_empty()).map(|it| it.until).min()
    }

    pub fn note_open(&mut self, pid: Pid, file: FileId, now: Timestamp) {
        if !self.openers.contains(&pid) {
            self.openers.push(pid);
        }
        let Some(guess) = self.pending.get_mut(&file) else { return };
        guess.was_opened = true;
        if guess.read > Bytes::ZERO {
            self.figures.used += std::mem::take(&mut guess.read);
            self.traced.entry(pid).and_modify(|traced| traced.until = now + TRACED_FOR);
        }
    }

    pub fn note_exit(&mut self, pid: Pid) {
        self.traced.remove(&pid);
    }

    /// Starts a job for each process that has opened a file. Returns the processes whose tracing
    /// begins or ends.
    pub fn tick(&mut self, predictor: &mut Predictor, jobs: &mut Jobs, now: Timestamp) -> Vec<Pid> {
        let over =
            self.traced.extract_if(|_, traced| traced.jobs.is_empty() && traced.until <= now);
        let mut changed: Vec<_> = over.map(|(pid, _)| pid).collect();
        for pid in std::mem::take(&mut self.openers) {
            if let Some(job) = self.guess_for(pid, predictor, jobs, now) {
                let traced = self.traced.entry(pid).or_insert_with(|| {
                    changed.push(pid);
                    Traced { until: now, jobs: Vec::new() }
                });
                traced.jobs.push(job);
            }
        }
        let expired = self.pending.extract_if(|_, guess| now - guess.made > LIFETIME);
        self.figures.wasted += expired.map(|(_, guess)| guess.read).sum();
        changed
    }

    fn guess_for(
        &mut self,
        pid: Pid,
        predictor: &mut Predictor,
        jobs: &mut Jobs,
        now: Timestamp,
    ) -> Option<JobHandle> {
        let innermost =
            predictor.live().launches_with(pid, predictor.live().process(pid)?.user).last();
        // What is read for a launch without a profile must be paid from its speculation's credit.
        let is_speculated_for =
            jobs.policy.speculates() && innermost.is_some_and(|it| it.lacks_a_profile());
        if is_speculated_for || jobs.is_paused(now) || jobs.count(JobKind::Guess) >= MAX_JOBS {
            return None;
        }
        let (user, forecast) = predictor.guess_pages(pid, jobs.policy.config.prefetch.reach)?;
        self.expect(&forecast, now);
        let job = Job::new(JobKind::Guess, Arc::new(forecast), user, &jobs.policy);
        let under_way = jobs.launch_forecasts().cloned().collect();
        let sandbox = predictor.live().process(pid)?.sandbox.clone();
        jobs.start(Job { under_way, sandbox, process: Some(pid), ..job }, None, now).ok()
    }

    /// Called when the guess is made, since the program may open a file before the job reports.
    fn expect(&mut self, forecast: &Forecast, now: Timestamp) {
        let room = MAX_PENDING.saturating_sub(self.pending.len());
        for item in forecast.items().iter().take(room) {
            let guess = Guess { made: now, was_opened: false, read: Bytes::ZERO };
            self.pending.entry(item.file).or_insert(guess).was_opened = false;
        }
    }

    pub fn finish_job(&mut self, id: JobId, delivery: &Delivery, now: Timestamp) {
        for traced in self.traced.values_mut() {
            let is_owner = traced.jobs.extract_if(.., |job| job.id == id).count() > 0;
            if is_owner && delivery.bytes() > Bytes::ZERO {
                traced.until = now + TRACED_FOR;
            }
        }
        for (file, pages) in &delivery.pages {
            let bytes = pages.bytes();
            self.figures.prefetched += bytes;
            match self.pending.get_mut(file) {
                Some(guess) if guess.was_opened => self.figures.used += bytes,
                Some(guess) => guess.read += bytes,
                None => self.figures.wasted += bytes,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::forecast_of;
    use crate::types::{PageRange, PageSet};

    #[test]
    fn a_guess_is_used_if_its_file_is_opened_before_or_after_the_report_and_else_wasted() {
        let mut guesses = Guesses::default();
        let forecast = forecast_of(&["/early", "/late", "/never"]);
        let [early, late, _] = [0, 1, 2].map(|index| forecast.items()[index].file);
        let pages = PageSet::from(PageRange::new(0, 1));
        let now = Timestamp::default();
        guesses.expect(&forecast, now);
        guesses.note_open(Pid(1), early, now);
        let pages = forecast.items().iter().map(|item| (item.file, pages.clone())).collect();
        guesses.finish_job(JobId(0), &Delivery { pages, ..Delivery::default() }, now);
        guesses.note_open(Pid(1), late, now);
        let mut predictor = Predictor::new(&Default::default());
        guesses.tick(&mut predictor, &mut Jobs::default(), now + 2 * LIFETIME);
        let Figures { prefetched, used, wasted, .. } = guesses.figures();
        assert_eq!([prefetched, used, wasted], [3, 2, 1].map(Bytes::of_pages));
    }
}
