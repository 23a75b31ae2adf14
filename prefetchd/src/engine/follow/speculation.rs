//! Reads around the misses of a cold launch that has no profile, on that launch's credit.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::miss_pattern::MissPattern;
use crate::engine::context::{Context, Finished, MissingThread};
use crate::plan::{Bound, Heading, Job, JobHandle, Manner, Urgency};
use crate::predict::Forecast;
use crate::types::{Action, Bytes, Event, FileId, FileName, LaunchId, PageSet};

/// More would split the credit into requests too small to fill a disk's queue.
const MAX_JOBS_PER_LAUNCH: usize = 4;

const MANNER: Manner = Manner {
    urgency: Urgency::Soon,
    bound: Bound::Credit,
    may_stop_short: true,
    needs_a_slow_disk: true,
    has_guessed_names: true,
    ..Manner::PLAIN
};

struct Speculation {
    pattern: MissPattern,
    /// The latest to miss, whose view and limits the jobs get.
    thread: MissingThread,
    /// A job has found that a miss costs less than following the pattern does.
    is_disk_fast: bool,
    jobs: Vec<JobHandle>,
}

#[derive(Default)]
pub struct Speculations(BTreeMap<LaunchId, Speculation>);

impl Speculations {
    /// Whether a miss of the launch could lead to a job.
    pub fn is_useful(&self, launch: LaunchId) -> bool {
        self.0.get(&launch).is_none_or(|it| !it.is_disk_fast)
    }

    /// What has been asked for of a large file, for one of `launches`.
    pub fn asked_of(&self, file: FileId, mut launches: impl Iterator<Item = LaunchId>) -> PageSet {
        launches.find_map(|id| self.0.get(&id)?.pattern.asked_of(file)).cloned().unwrap_or_default()
    }

    pub fn note_end(&mut self, launch: LaunchId) {
        self.0.remove(&launch);
    }

    pub fn note_miss(&mut self, event: &Event, Context { predictor, policy, .. }: &Context) {
        if let Action::Miss { file, pages, context, .. } = event.action
            && policy.speculates()
            && let Some(launch) = predictor.live().launch_without_profile(event, file)
            && self.is_useful(launch.id())
            && let Some(known) = predictor.learned().files().get(file)
        {
            let thread = MissingThread { process: event.pid, priority: context.priority };
            let (pattern, jobs) = Default::default();
            let first = Speculation { pattern, thread, is_disk_fast: false, jobs };
            let speculation = self.0.entry(launch.id()).or_insert(first);
            speculation.thread = thread;
            speculation.pattern.note_miss(known, pages, launch.timing.time_per_read());
        }
    }

    pub fn next_job(&mut self, context: &Context) -> Option<Job> {
        let mut due = self.0.iter_mut().filter(|(_, it)| {
            !it.is_disk_fast && it.pattern.has_guesses() && it.jobs.len() < MAX_JOBS_PER_LAUNCH
        });
        due.find_map(|(&id, speculation)| {
            let launch = context.predictor.live().launch(id)?;
            let offer = context.offer_credit(launch, speculation.thread);
            let (owner, budget) = offer.filter(|&(_, budget)| budget >= Bytes::PAGE)?;
            let (parts, siblings_of) = speculation.pattern.take_guesses();
            let missed = parts.iter().map(|it| it.file).chain(siblings_of.iter().map(FileName::id));
            let missed = missed.collect();
            let forecast = Arc::new(Forecast::new(parts));
            let job = Job::new(forecast, MANNER, owner, Heading::Speculation, &context.policy);
            speculation.jobs.push(job.handle());
            Some(Job { siblings_of, missed, budget, ..job })
        })
    }

    pub fn finish(&mut self, Finished { job, report, .. }: &Finished) {
        if let Some(speculation) = job.owner.launch.and_then(|id| self.0.get_mut(&id))
            && speculation.jobs.extract_if(.., |handle| job.is_held_by(handle)).count() > 0
        {
            speculation.is_disk_fast |= report.speed.is_some_and(|speed| speed.is_fast());
        }
    }
}
