//! Reads what the sequence model expects after an open, and finds out whether it was right.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::engine::context::{Context, Finished};
use crate::engine::hooks::{HookReason, HookRequest};
use crate::engine::ledger::{Delivery, Figures};
use crate::plan::{Heading, Job, JobHandle, Look, Manner, Owner, Urgency};
use crate::predict::Forecast;
use crate::types::{Action, Bytes, Event, FileId, Hooks, Lru, Pid, Timestamp};

const MANNER: Manner = Manner {
    urgency: Urgency::Background,
    look: Look::Sample,
    may_stop_short: true,
    has_guessed_names: true,
    ..Manner::PLAIN
};

/// Guesses are the least certain reads, so they take only a few of the jobs.
const MAX_JOBS: usize = 4;
/// A guessed file that has not been opened by then was a wrong guess.
const LIFETIME: Duration = Duration::from_secs(30);
/// Guessed files that are awaited, in about 1 MB. More only go uncounted.
const MAX_PENDING: usize = 32_768;
/// How long a process is traced after a guess is made or comes true. A right guess leaves no miss,
/// so only tracing tells the model how the process goes on.
const TRACED_FOR: Duration = Duration::from_secs(1);
/// Guesses that are remembered for each process, so that the same ones are not made after every
/// open. That is eight times the usual `[prefetch] reach`.
const MAX_GUESSED: usize = 512;
/// More than are guessed for at one time.
const MAX_PROCESSES: usize = 256;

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
    /// What has lately been guessed for each process.
    guessed: Lru<Pid, HashSet<FileId>, MAX_PROCESSES>,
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

    pub fn hook_request(&self) -> Option<HookRequest> {
        let request =
            HookRequest { hooks: Hooks::PageCache, reason: HookReason::Guesses, is_idle: false };
        (!self.traced.is_empty()).then_some(request)
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.traced.values().filter(|it| it.jobs.is_empty()).map(|it| it.until).min()
    }

    pub fn observe(&mut self, event: &Event, now: Timestamp) {
        // What was guessed when a process was last traced may have been evicted since.
        if let Action::Exec { .. } | Action::Exit | Action::Miss { is_traced: false, .. } =
            event.action
        {
            self.guessed.pop(&event.pid);
        }
        match &event.action {
            Action::Open(file) | Action::Exec { executable: file, .. } => {
                self.note_open(event.pid, file.name.id(), now);
            }
            Action::Exit => drop(self.traced.remove(&event.pid)),
            _ => {}
        }
    }

    fn note_open(&mut self, pid: Pid, file: FileId, now: Timestamp) {
        if !self.openers.contains(&pid) {
            self.openers.push(pid);
        }
        // Once used, a guess may be made again: the file can be cold by the next time round.
        self.guessed.peek_mut(&pid).into_iter().for_each(|guessed| _ = guessed.remove(&file));
        let Some(guess) = self.pending.get_mut(&file) else { return };
        guess.was_opened = true;
        if guess.read > Bytes::ZERO {
            self.figures.used += std::mem::take(&mut guess.read);
            self.traced.entry(pid).and_modify(|traced| traced.until = now + TRACED_FOR);
        }
    }

    /// The job for the next process that has opened a file.
    pub fn next_job(&mut self, context: &mut Context) -> Option<Job> {
        while self.traced.values().map(|it| it.jobs.len()).sum::<usize>() < MAX_JOBS {
            let pid = self.openers.pop()?;
            let Some(job) = self.guess_for(pid, context) else { continue };
            self.expect(&job.forecast, context.now);
            let traced = self.traced.entry(pid).or_insert_with(|| {
                context.changed_processes.push(pid);
                Traced { until: context.now, jobs: Vec::new() }
            });
            traced.jobs.push(job.handle());
            return Some(job);
        }
        self.openers.clear();
        None
    }

    fn guess_for(&mut self, pid: Pid, context: &mut Context) -> Option<Job> {
        let owner = context.owner_for(pid)?;
        let Context { predictor, admission, policy, .. } = context;
        let (command, prefetch) = (owner.command?, &policy.config.prefetch);
        let innermost = predictor.live().launches_with(pid, owner.user).last();
        // What is read for a launch without a profile must be paid from its credit.
        if policy.speculates() && innermost.is_some_and(|it| it.lacks_a_profile()) {
            return None;
        }
        let mut predictions = predictor.guess_files(pid, prefetch.reach);
        // A stream is read as its reader comes to it, and not many files ahead.
        let service = predictor.learned().services().get(command);
        predictions.retain(|it| service.is_none_or(|service| !service.has_streamed(it.file)));
        let guessed = self.guessed.get_or_insert_mut(pid, HashSet::default);
        if guessed.len() > MAX_GUESSED {
            guessed.clear();
        }
        predictions.retain(|it| it.chance > prefetch.min_chance && guessed.insert(it.file));
        if predictions.is_empty() {
            return None;
        }
        let forecast = Arc::new(predictor.learned().pages_of(command.program, &predictions));
        let awaited = admission.jobs().filter(|job| job.manner.is_awaited());
        let under_way = awaited.map(|job| Arc::clone(&job.forecast)).collect();
        let job =
            Job::new(forecast, MANNER, Owner { command: None, ..owner }, Heading::Guess, policy);
        Some(Job { under_way, ..job })
    }

    pub fn tick(&mut self, Context { admission, changed_processes, now, .. }: &mut Context) {
        if admission.is_paused(*now) {
            self.openers.clear();
        }
        let over =
            self.traced.extract_if(|_, traced| traced.jobs.is_empty() && traced.until <= *now);
        changed_processes.extend(over.map(|(pid, _)| pid));
        self.expire(*now);
    }

    fn expire(&mut self, now: Timestamp) {
        let expired = self.pending.extract_if(|_, guess| now - guess.made > LIFETIME);
        self.figures.wasted += expired.map(|(_, guess)| guess.read).sum();
    }

    /// Called when the guess is made, since the program may open a file before the job reports.
    fn expect(&mut self, forecast: &Forecast, now: Timestamp) {
        let room = MAX_PENDING.saturating_sub(self.pending.len());
        for item in forecast.items().iter().take(room) {
            let guess = Guess { made: now, was_opened: false, read: Bytes::ZERO };
            self.pending.entry(item.file).or_insert(guess).was_opened = false;
        }
    }

    /// What was read counts even if the process has exited meanwhile.
    pub fn finish(&mut self, Finished { job, delivery, .. }: &Finished, now: Timestamp) {
        if job.heading != Heading::Guess {
            return;
        }
        if let Some(traced) = job.owner.process.and_then(|pid| self.traced.get_mut(&pid)) {
            traced.jobs.retain(|handle| !job.is_held_by(handle));
            if delivery.bytes() > Bytes::ZERO {
                traced.until = now + TRACED_FOR;
            }
        }
        self.count(delivery);
    }

    fn count(&mut self, delivery: &Delivery) {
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
        guesses.count(&Delivery { pages, ..Delivery::default() });
        guesses.note_open(Pid(1), late, now);
        guesses.expire(now + 2 * LIFETIME);
        let Figures { prefetched, used, wasted, .. } = guesses.figures();
        assert_eq!([prefetched, used, wasted], [3, 2, 1].map(Bytes::of_pages));
    }
}
