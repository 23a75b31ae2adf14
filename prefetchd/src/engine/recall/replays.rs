//! Reads the whole forecast of a launch, at its exec and again whenever it changes course.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::engine::context::{Context, Finished};
use crate::engine::ledger::Outcome;
use crate::plan::{
    Bound, Heading, Holdback, Job, JobHandle, Look, Manner, Owner, Survey, Yielding, select,
};
use crate::predict::{Notice, Provenance, Span};
use crate::types::{Action, Event, Generation, LaunchId, LaunchKey};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pass {
    /// What is known to be cached is trusted, and a sample stands for the rest.
    First,
    /// The launch has shown that to be not enough, as when it misses all the same.
    Again,
}

struct Replay {
    command: LaunchKey,
    /// The pass that is to begin once no job runs.
    due: Option<Pass>,
    job: Option<JobHandle>,
    /// Since when all of the forecast has been cached, or on its way there.
    served_since: Option<Generation>,
    /// A job has looked at every file, or has read what was missing.
    is_checked: bool,
}

impl Replay {
    /// Cancels the job that runs, in favour of `next`.
    fn restart(&mut self, next: Option<Pass>) {
        (self.due, self.job, self.served_since) = (next, None, None);
    }

    /// Whether launches inside this one can leave its forecast to it.
    fn is_served(&self, generation: Generation) -> bool {
        self.job.is_some() || self.served_since == Some(generation)
    }
}

/// By launch, so that each comes after those that enclose it.
#[derive(Default)]
pub struct Replays(BTreeMap<LaunchId, Replay>);

impl Replays {
    pub fn begin(&mut self, launch: LaunchId) {
        self.restart(launch, Some(Pass::First));
    }

    pub fn is_reading_for(&self, command: LaunchKey) -> bool {
        self.0.values().any(|replay| replay.command == command && replay.job.is_some())
    }

    pub fn note(&mut self, notice: &Notice, context: &mut Context) {
        match *notice {
            Notice::Started(ref started) => {
                let (command, due) = (started.key, Some(Pass::First));
                let replay =
                    Replay { command, due, job: None, served_since: None, is_checked: false };
                self.0.insert(started.launch, replay);
            }
            Notice::Diverged(id) => {
                tracing::debug!("{id:?} has left its forecast");
                self.restart(id, None);
                self.hand_over_to_inner(id, context);
            }
            Notice::Returned(id) | Notice::Moved(id) => self.restart(id, Some(Pass::Again)),
            Notice::Changed(_) => {}
            Notice::Ended(ref ended) => drop(self.0.remove(&ended.started.launch)),
        }
    }

    fn restart(&mut self, launch: LaunchId, next: Option<Pass>) {
        self.0.entry(launch).and_modify(|replay| replay.restart(next));
    }

    /// The launches inside `outer` must read for themselves what they had left to its job.
    fn hand_over_to_inner(&mut self, outer: LaunchId, context: &Context) {
        let launches = context.predictor.live().launches();
        for inner in launches.filter(|it| it.started.enclosing.contains(&outer)) {
            self.0.entry(inner.id()).and_modify(|replay| replay.due = Some(Pass::Again));
        }
    }

    /// A miss in a foreseen file shows that a sample has wrongly passed for cached.
    pub fn note_miss(&mut self, event: &Event, context: &Context) {
        let Action::Miss { file, .. } = event.action else { return };
        for launch in context.predictor.live().launches_with(event.pid, event.user) {
            if let Some(replay) = self.0.get_mut(&launch.id())
                && replay.job.is_none()
                && replay.served_since.is_some()
                && !replay.is_checked
                && launch.foresees(file)
            {
                replay.due = Some(Pass::Again);
            }
        }
    }

    pub fn replay_boot(&mut self, context: &mut Context) {
        let predictor = &mut context.predictor;
        let boot = predictor.live().launches().find(|it| it.started.span == Span::Boot);
        let Some((id, key)) = boot.map(|it| (it.id(), it.started.key)) else { return };
        let forecast = predictor.learned_mut().forecast(key);
        predictor.launch_mut(id).into_iter().for_each(|it| it.started.forecast = forecast.clone());
        self.0.entry(id).and_modify(|replay| replay.due = Some(Pass::First));
    }

    pub fn next_job(&mut self, context: &mut Context) -> Option<Job> {
        loop {
            let mut idle = self.0.iter_mut().filter(|(_, replay)| replay.job.is_none());
            let (id, pass) = idle.find_map(|(&id, replay)| Some((id, replay.due.take()?)))?;
            let Some(job) = self.job_for(id, pass, context) else { continue };
            let job = unless_warm(job, pass, context);
            let replay = self.0.get_mut(&id)?;
            replay.served_since = Some(context.warmth.generation());
            replay.job = job.as_ref().map(Job::handle);
            replay.is_checked |= job.as_ref().is_some_and(|it| it.manner.look == Look::Everything);
            note_served(id, job.as_ref(), context);
            if job.is_some() {
                return job;
            }
        }
    }

    /// `None` if the launch has no forecast to rely on.
    fn job_for(&self, id: LaunchId, pass: Pass, context: &Context) -> Option<Job> {
        let live = context.predictor.live();
        let launch = live.launch(id)?;
        let (started, forecast) = (&launch.started, launch.trusted_forecast()?);
        let is_in_a_container = started.sandbox.as_ref().is_some_and(|it| it.is_closed());
        let outer = || live.enclosing(launch).filter_map(|it| Some((it, self.0.get(&it.id())?)));
        let under_way = outer().filter_map(|(outer, replay)| {
            // A boot or a login cannot reach into a container.
            let forecast =
                outer.trusted_forecast().filter(|it| it.sandbox.is_some() || !is_in_a_container)?;
            replay.is_served(context.warmth.generation()).then(|| Arc::clone(forecast))
        });
        let under_way: Vec<_> = under_way.collect();
        let enclosing = outer().filter_map(|(_, it)| Some(Arc::clone(it.job.as_ref()?.control())));

        // What is left to another job may not be cached yet, and a survey would read it piecemeal.
        let survey = if !under_way.is_empty() || forecast.has_guessed_names {
            Survey::Never
        } else if pass == Pass::First && context.warmth.has_been_warm(started.key, forecast) {
            // A survey ends with its launch. One that takes longer would be begun at every launch.
            Survey::IfCold
        } else {
            Survey::Always
        };
        let named = Manner { reads_names: true, ..Manner::PLAIN };
        let look = if pass == Pass::First { Look::Sample } else { Look::Everything };
        let own = Manner { look, survey, ..named };
        let manner = match (started.span, started.provenance) {
            (Span::Boot, _) => Manner { yielding: Yielding::Never, ..own },
            (_, Provenance::Own) => own,
            _ => Manner { bound: Bound::Requests, has_guessed_names: is_in_a_container, ..named },
        };
        let owner = Owner {
            process: Some(started.pid),
            sandbox: started.sandbox.clone(),
            launch: Some(id),
            ..Owner::command(started.key)
        };
        let job = Job::new(Arc::clone(forecast), manner, owner, Heading::Profile, &context.policy);
        Some(Job { under_way, enclosing: enclosing.collect(), ..job })
    }

    /// A job's findings count even if its launch has ended, or has had it cancelled.
    pub fn finish(&mut self, Finished { job, report, delivery }: &Finished, context: &mut Context) {
        let is_replay = job.heading == Heading::Profile;
        let launch = job.owner.launch.zip(job.owner.command).filter(|_| is_replay);
        let Some((id, command)) = launch else { return };
        let outcome = Outcome::of(report, delivery, job.policy.is_dry_run);
        context.ledger.note_outcome(id, outcome);
        report.first_read.into_iter().for_each(|time| context.ledger.note_first_read(id, time));
        if let Some(replay) = self.0.get_mut(&id)
            && replay.job.take_if(|handle| job.is_held_by(handle)).is_some()
        {
            replay.is_checked |= report.was_cold;
            if !report.is_complete() {
                replay.served_since = None;
                self.hand_over_to_inner(id, context);
            }
        }
        let predictor = &mut context.predictor;
        for pages in &report.image_pages {
            predictor.learned_mut().amend(command, |it| it.extend_layout(pages.clone()));
        }
        if report.has_changed {
            predictor.note_change(id, command);
        }
        predictor.note_moves(id, &report.moves);
    }
}

/// `job` with what is known of its files, or `None` if that makes it needless.
fn unless_warm(job: Job, pass: Pass, context: &mut Context) -> Option<Job> {
    let (command, floor) = (job.owner.command?, job.threshold.floor);
    // The execs of a marked program are heard of many at a time, and one job looks for them all.
    let is_being_looked_at = context.warm_programs.is_marked(command.program)
        && context
            .admission
            .jobs()
            .any(|other| other.manner.is_awaited() && Arc::ptr_eq(&other.forecast, &job.forecast));
    let standing = match pass {
        Pass::First if is_being_looked_at => return None,
        Pass::First => context.warmth.standing(command, &job.forecast, job.manner.look, floor)?,
        Pass::Again => context.warmth.blank_standing(),
    };
    Some(Job { standing: Some(Arc::new(standing)), ..job })
}

/// The forecast of the launch `id` is cached, or `job` is to read it.
fn note_served(id: LaunchId, job: Option<&Job>, context: &mut Context) {
    let outcome = match job {
        None => Outcome::Cached,
        Some(job) if context.admission.has_place_for(job.owner.user) => Outcome::Prefetching,
        Some(_) => Outcome::Refused(Holdback::Crowded),
    };
    context.ledger.note_outcome(id, outcome);
    let (floor, memory) = (context.policy.config.prefetch.min_chance, context.host.memory_total);
    if let Some(launch) = context.predictor.launch_mut(id) {
        let size = launch.trusted_forecast().map(|it| it.bytes_above(floor)).unwrap_or_default();
        launch.is_relied_on = select::will_stay_cached(size.0, memory.0);
    }
}
