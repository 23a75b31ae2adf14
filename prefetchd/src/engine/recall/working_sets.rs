//! Brings a service's working set back when it starts, and looks now and then at what stays cached.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::admit::ALLOWANCE_PERIOD;
use crate::engine::context::{Context, Finished};
use crate::engine::message::Command;
use crate::plan::{Heading, Holdback, Job, JobHandle, Manner};
use crate::predict::{LARGE_FILE, Launch, Started};
use crate::types::{Action, Bytes, Event, Invocation, LaunchKey, Pid, Timestamp};

const MANNER: Manner = Manner { is_bulk: true, ..Manner::PLAIN };

/// The time from a miss in a working set to the look at what is cached of it. One look serves all
/// the misses meanwhile, and a service that does not miss costs nothing.
const LOOK_AFTER: Duration = Duration::from_secs(60);
/// A job can be cancelled, its memory is checked and its bytes are counted, for this much at a time.
const PART: Bytes = Bytes::mib(512);
/// More would only share the same disks, and take the place of launches' jobs.
const MAX_JOBS: usize = 4;

/// A working set on its way into the cache.
struct Restoration {
    /// How much of it has been read or found cached, from its hottest end.
    done: Bytes,
    /// What memory had room for at first. Later, the set's own pages would count as room.
    room: Option<Bytes>,
    job: Option<JobHandle>,
    not_before: Timestamp,
}

#[derive(Default)]
pub struct WorkingSets {
    restorations: BTreeMap<LaunchKey, Restoration>,
    looks: BTreeMap<LaunchKey, Timestamp>,
}

impl WorkingSets {
    pub fn serves(&self, command: LaunchKey) -> bool {
        self.restorations.contains_key(&command)
    }

    pub fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let waiting = self.restorations.values().map(|it| it.not_before).filter(|&it| it > now);
        waiting.chain(self.looks.values().copied()).min()
    }

    pub fn note_start(&mut self, started: &Started, context: &Context) {
        let service = context.predictor.learned().services().get(started.key);
        if context.policy.keeps_working_sets()
            && service.is_some_and(|it| !it.working_set.files.is_empty())
        {
            self.restore(started.key, started.time);
        }
    }

    fn restore(&mut self, command: LaunchKey, now: Timestamp) {
        let new = Restoration { done: Bytes::ZERO, room: None, job: None, not_before: now };
        self.restorations.entry(command).or_insert(new);
    }

    pub fn note_miss(&mut self, event: &Event, Context { predictor, policy, .. }: &mut Context) {
        let Action::Miss { file, pages, context, .. } = event.action else { return };
        let is_large =
            predictor.learned().files().get(file).is_some_and(|it| it.size >= LARGE_FILE);
        let process = predictor.live().process(event.pid);
        let process = process.filter(|_| is_large && policy.keeps_working_sets());
        let Some(command) = process.map(|it| it.command()) else { return };
        // The arguments of a process that ran before the daemon did are not known. Its next start
        // is recognised by a miss in its files.
        let unnamed = LaunchKey { invocation: Invocation::default(), ..command };
        if unnamed != command && predictor.learned().services().data_file(unnamed, file).is_some() {
            predictor.learned_mut().rename_service(unnamed, command);
            self.restore(command, event.time);
        }
        // What a launch reads is for its profile to learn, unless the file is a database's.
        let is_own = |launch: &Launch| launch.started.key == command;
        if !context.has_writers && predictor.live().launches_with(event.pid, event.user).any(is_own)
        {
            return;
        }
        if predictor.learned_mut().note_data_read(command, file, pages, context.has_writers) {
            self.looks.entry(command).or_insert(event.time + LOOK_AFTER);
        }
        predictor.leave_out_database(event, file);
    }

    /// `must_wait` says whether something more urgent is being read for a command.
    pub fn next_job(
        &mut self,
        must_wait: impl Fn(LaunchKey) -> bool,
        context: &mut Context,
    ) -> Option<Job> {
        while self.restorations.values().filter(|it| it.job.is_some()).count() < MAX_JOBS {
            let (&command, restoration) = self.restorations.iter_mut().find(|(command, it)| {
                it.job.is_none() && it.not_before <= context.now && !must_wait(**command)
            })?;
            let processes: Vec<_> = context.predictor.live().processes_running(command).collect();
            context.changed_processes.extend(&processes);
            match processes.first().and_then(|&pid| restoration.next_job(command, pid, context)) {
                Some(job) => return Some(job),
                None => drop(self.restorations.remove(&command)),
            }
        }
        None
    }

    /// Gives up the services that have stopped, and has those looked at that are due.
    pub fn tick(&mut self, context: &mut Context) {
        let live = context.predictor.live();
        let is_paused = context.admission.is_paused(context.now);
        let is_running = |command| live.processes_running(command).next().is_some();
        self.restorations.retain(|&command, _| !is_paused && is_running(command));
        for (command, _) in self.looks.extract_if(.., |_, due| *due <= context.now) {
            // Once a service has stopped, what is cached says nothing of it.
            let pid = live.processes_running(command).next();
            let job =
                pid.and_then(|pid| job_for(command, pid, Bytes::ZERO..Bytes(u64::MAX), context));
            context.commands.extend(job.map(|job| Command::SampleWorkingSet(command, job)));
        }
    }

    pub fn finish(&mut self, Finished { job, report, .. }: &Finished, now: Timestamp) {
        if let Some(restoration) = job.owner.command.and_then(|it| self.restorations.get_mut(&it))
            && restoration.job.take_if(|handle| job.is_held_by(handle)).is_some()
        {
            restoration.room = restoration.room.or(report.room.map(|it| it + restoration.done));
            restoration.done += job.budget;
            match report.holdbacks[..] {
                [] if report.is_finished => {}
                [Holdback::Budget] => restoration.not_before = now + ALLOWANCE_PERIOD,
                _ => restoration.room = Some(Bytes::ZERO),
            }
        }
    }
}

impl Restoration {
    fn next_job(&mut self, command: LaunchKey, pid: Pid, context: &Context) -> Option<Job> {
        let room = self.room.map_or(PART, |room| room.saturating_sub(self.done));
        let budget = room.min(PART).min(context.admission.left_for(command, &context.policy));
        let job = job_for(command, pid, self.done..self.done + budget, context)?;
        self.job = Some(job.handle());
        Some(Job { budget, ..job })
    }
}

/// `part` counts from the hottest end. `None` if that holds nothing.
fn job_for(command: LaunchKey, pid: Pid, part: Range<Bytes>, context: &Context) -> Option<Job> {
    let forecast = Arc::new(context.predictor.learned().working_set(command, part)?);
    Some(Job::new(forecast, MANNER, context.owner_for(pid)?, Heading::WorkingSet, &context.policy))
}
