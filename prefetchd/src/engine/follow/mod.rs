//! Follow: it is missing here, now.
//!
//! A program that was never seen has no forecast, but its misses are not random. One that has
//! missed through the first part of a large file goes on through the rest, and one that has missed
//! in two small files of a directory opens more of them. The rule is to read on from the misses, by
//! an amount that grows with what the program has already used. A right guess thus speeds up as
//! TCP's slow start does, and a wrong one ends by itself, having cost about what the program read
//! anyway.
//!
//! - Misses that run through one large file are a stream, which gets a window ahead of it
//!   ([`streams`]).
//! - The other misses of a launch without a profile lead to their siblings, and to the parts of
//!   large files around them ([`speculation`]).

mod miss_pattern;
mod shards;
mod speculation;
mod stream;
mod streams;

use self::speculation::Speculations;
use self::streams::{Miss, Progress, Streams};
use super::context::{Context, Finished, MissingThread};
use crate::plan::Job;
use crate::predict::{LARGE_FILE, Launch, Notice};
use crate::types::{Action, Bytes, Event, LaunchId, Pid};

#[derive(Default)]
pub struct Follow {
    streams: Streams,
    speculations: Speculations,
}

impl Follow {
    /// Follows an event that the predictor has taken. Returns whether it is the miss of a stream,
    /// and so says nothing of what else the program will use.
    pub fn observe(&mut self, event: &Event, context: &mut Context) -> bool {
        if event.action == Action::Exit {
            self.streams.note_exit(event.pid);
        }
        let Action::Miss { file, pages, context: miss, .. } = event.action else { return false };
        let Context { predictor, admission, policy, .. } = &*context;
        let Some(command) = predictor.live().process(event.pid).map(|it| it.command()) else {
            return false;
        };
        let Some(known) = predictor.learned().files().get(file).filter(|it| it.size >= LARGE_FILE)
        else {
            if pages.start == 0 {
                self.streams.note_other_file(command);
            }
            return false;
        };
        if miss.is_advice {
            self.streams.note_advice(event.pid, file);
            return false;
        }
        let launches = || predictor.live().launches_with(event.pid, event.user);
        let foreseeing = || launches().filter(|launch| launch.foresees(file));
        let is_being_read = foreseeing()
            .flat_map(|it| admission.jobs_for(it.id()))
            .any(|job| !job.control.is_cancelled() && job.forecast.get(file).is_some());
        let may_follow = policy.speculates() || foreseeing().next().is_some();
        if !policy.follows_streams() || known.is_code() || !may_follow || is_being_read {
            return false;
        }
        let speculated = self.speculations.asked_of(file, launches().map(Launch::id));
        let thread = MissingThread { process: event.pid, priority: miss.priority };
        let miss =
            Miss { thread, command, file: known, pages, time: event.time, speculated: &speculated };
        let Some(Progress { passed, used }) = self.streams.note_miss(&miss) else { return false };
        context.ledger.note_streamed(command, Bytes::ZERO, used);
        context.predictor.note_use(event, file, passed);
        true
    }

    /// Takes a miss that is not a stream's, and that no job is about to cover.
    pub fn note_stray_miss(&mut self, event: &Event, context: &Context) {
        self.speculations.note_miss(event, context);
    }

    pub fn note(&mut self, notice: &Notice) {
        match notice {
            Notice::Started(started) => self.streams.note_start(started.key),
            Notice::Ended(ended) => self.speculations.note_end(ended.started.launch),
            _ => {}
        }
    }

    pub fn next_job(&mut self, context: &mut Context) -> Option<Job> {
        self.speculations.next_job(context).or_else(|| self.streams.next_job(context))
    }

    /// `job` has made its last request.
    pub fn note_requested(&mut self, job: &Job) {
        self.streams.note_requested(job);
    }

    pub fn finish(&mut self, finished: &Finished, context: &mut Context) {
        self.speculations.finish(finished);
        self.streams.finish(finished, context);
    }

    pub fn acts_on_misses_of(&self, launch: LaunchId) -> bool {
        self.speculations.is_useful(launch)
    }

    /// Whether a stream is being read for the process.
    pub fn serves(&self, pid: Pid) -> bool {
        self.streams.serves(pid)
    }

    /// Drops what refers to files that may have been forgotten.
    pub fn forget(&mut self) {
        *self = Self::default();
    }
}
