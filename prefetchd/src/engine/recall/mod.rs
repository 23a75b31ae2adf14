//! Recall: this was used with that before.
//!
//! A program asks for one page at a time, and only when it needs it, so a cold one spends its time
//! waiting for a disk that is mostly idle. But it asks for nearly the same pages each time. The
//! rule is to read, as soon as the start of something known is seen, all that followed it before.
//! That works because the whole list is known at once: it can be sorted by place, merged, and kept
//! in flight while the program computes.
//!
//! What counts as the start, and how far ahead is read, depends on how sure the evidence is:
//!
//! - An exec of a known command has its whole forecast read ([`replays`]).
//! - A miss in a file that the program's other commands use has their forecast read a part at a
//!   time, for as long as the launch follows it ([`borrowing`]).
//! - An open by a running program has the files read that the papers' sequence models expect next
//!   ([`guesses`]).
//! - The start of a service has the parts of its data read that it kept using ([`working_sets`]).
//!
//! The models that learn all this are in [`crate::predict`].

mod borrowing;
mod guesses;
mod replays;
mod working_sets;

use self::borrowing::Borrowing;
use self::guesses::Guesses;
use self::replays::Replays;
use self::working_sets::WorkingSets;
use super::context::{Context, Finished};
use super::hooks::HookRequest;
use super::ledger::Figures;
use crate::plan::Job;
use crate::predict::Notice;
use crate::types::{Event, LaunchId, LaunchKey, Pid, Timestamp};

#[derive(Default)]
pub struct Recall {
    replays: Replays,
    borrowing: Borrowing,
    guesses: Guesses,
    working_sets: WorkingSets,
}

impl Recall {
    /// Follows an event that the predictor has taken.
    pub fn observe(&mut self, event: &Event, context: &Context) {
        self.guesses.observe(event, context.now);
        self.replays.note_miss(event, context);
    }

    /// Takes a miss that is not a stream's. Returns whether its pages are about to be read.
    pub fn claim_miss(&mut self, event: &Event, context: &mut Context) -> bool {
        self.working_sets.note_miss(event, context);
        self.borrowing.note_miss(event, context)
    }

    pub fn note(&mut self, notice: &Notice, context: &mut Context) {
        self.replays.note(notice, context);
        match notice {
            Notice::Started(started) => self.working_sets.note_start(started, context),
            Notice::Ended(ended) => self.borrowing.note_end(ended.started.launch),
            _ => {}
        }
    }

    /// The launch has been given another forecast.
    pub fn note_new_forecast(&mut self, launch: LaunchId) {
        self.replays.begin(launch);
    }

    /// More of the boot may have come within reach: a filesystem, or the state itself.
    pub fn replay_boot(&mut self, context: &mut Context) {
        self.replays.replay_boot(context);
    }

    /// The next job for a launch that has just begun or changed its course. It cannot wait for a tick.
    pub fn next_replay(&mut self, context: &mut Context) -> Option<Job> {
        self.replays.next_job(context)
    }

    pub fn next_job(&mut self, context: &mut Context) -> Option<Job> {
        // A launch waits for its own forecast, and only later for its data.
        (self.replays.next_job(context))
            .or_else(|| self.borrowing.next_job(context))
            .or_else(|| self.guesses.next_job(context))
            .or_else(|| self.working_sets.next_job(|it| self.replays.is_reading_for(it), context))
    }

    pub fn tick(&mut self, context: &mut Context) {
        self.guesses.tick(context);
        self.working_sets.tick(context);
    }

    pub fn finish(&mut self, finished: &Finished, context: &mut Context) {
        self.replays.finish(finished, context);
        self.borrowing.finish(&finished.job);
        self.guesses.finish(finished, context.now);
        self.working_sets.finish(finished, context.now);
    }

    pub fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        self.guesses.next_deadline().into_iter().chain(self.working_sets.next_deadline(now)).min()
    }

    pub fn acts_on_misses_of(&self, launch: LaunchId) -> bool {
        self.borrowing.is_active(launch)
    }

    /// Whether the process is traced for the sequence model.
    pub fn traces(&self, pid: Pid) -> bool {
        self.guesses.is_tracing(pid)
    }

    pub fn hook_request(&self) -> Option<HookRequest> {
        self.guesses.hook_request()
    }

    /// Whether data is being read for the processes of `command`, apart from any launch.
    pub fn serves(&self, command: LaunchKey) -> bool {
        self.working_sets.serves(command)
    }

    pub fn guess_figures(&self) -> Figures {
        self.guesses.figures()
    }

    /// Drops what refers to commands that may have been forgotten.
    pub fn forget(&mut self) {
        self.working_sets = WorkingSets::default();
    }
}
