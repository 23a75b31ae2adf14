//! Keeps a trail for each cold launch that has no profile, and makes jobs of what it suggests.

use std::sync::Arc;

use foldhash::HashMap;

use super::account::{Delivery, STRETCH};
use crate::config::Policy;
use crate::plan::speculate::{self, Miss, Trail};
use crate::plan::{Job, JobKind};
use crate::predict::{Forecast, Predictor, Span, Tracing, Usage};
use crate::types::{Bytes, Event, FileId, LaunchId, PageRange, Pid};

const MAX_JOBS_PER_LAUNCH: u32 = 4;

#[derive(Default)]
struct Following {
    trail: Trail,
    /// The process that missed last.
    pid: Option<Pid>,
    missed: Bytes,
    jobs: u32,
    delivered: Delivery,
}

impl Following {
    fn credit(&self, usage: &Usage) -> Bytes {
        let spared = self.delivered.pages.iter().filter_map(|(&file, pages)| {
            let used = pages.intersection(&usage.get(file)?.pages);
            Some(pages.bytes().min(Bytes(used.stretches(STRETCH) * STRETCH.0)))
        });
        speculate::credit(self.missed, spared.sum(), self.delivered.bytes())
    }
}

#[derive(Default)]
pub struct Speculation(HashMap<LaunchId, Following>);

impl Speculation {
    pub fn note_miss(
        &mut self,
        event: &Event,
        file: FileId,
        pages: PageRange,
        predictor: &Predictor,
    ) {
        let (live, learned) = (predictor.live(), predictor.learned());
        let launches = || live.launches_with(event.pid, event.user);
        let follower = launches().find(|launch| {
            launch.started.span == Span::Program
                && launch.tracing() == Tracing::On
                && launch.is_uncharted()
        });
        let Some(launch) = follower.filter(|_| !launches().any(|launch| launch.foresees(file)))
        else {
            return;
        };
        let Some(known) = learned.files().get(file) else { return };
        let following = self.0.entry(launch.id()).or_default();
        following.pid = Some(event.pid);
        following.missed += pages.bytes();
        let program = live.process(event.pid).map(|process| process.program.0);
        let program = program.filter(|&it| {
            launches().all(|launch| launch.started.is_borrowed || !launch.foresees(it))
        });
        if let Some(name) = program.and_then(|program| learned.name(program)) {
            following.trail.note_program(name);
        }
        let miss = Miss {
            name: &known.name,
            size: known.size,
            pages,
            cost: launch.usage.stalls.typical(),
        };
        following.trail.note_miss(&miss, || learned.usual_pages(file));
    }

    /// Each must be answered by [`Self::note_fetched`].
    pub fn take_jobs(
        &mut self,
        predictor: &Predictor,
        policy: &Arc<Policy>,
    ) -> Vec<(LaunchId, Job)> {
        let ready = self
            .0
            .iter_mut()
            .filter(|(_, it)| it.trail.has_guesses() && it.jobs < MAX_JOBS_PER_LAUNCH);
        let jobs = ready.filter_map(|(&id, following)| {
            let launch = predictor.live().launch(id)?;
            let (items, leads) = following.trail.take_guesses();
            let budget =
                following.credit(&launch.usage).scaled(1.0 / f64::from(following.jobs + 1));
            let process = following.pid.and_then(|pid| predictor.live().process(pid));
            let process = process.filter(|_| budget > Bytes::ZERO)?;
            following.jobs += 1;
            let job = Job::new(
                JobKind::Speculation,
                Arc::new(Forecast::new(items)),
                process.user,
                policy,
            );
            Some((
                id,
                Job {
                    leads,
                    process: following.pid,
                    sandbox: process.sandbox.clone(),
                    budget: budget.min(job.budget),
                    ..job
                },
            ))
        });
        jobs.collect()
    }

    pub fn note_fetched(&mut self, launch: LaunchId, delivery: &Delivery) {
        if let Some(following) = self.0.get_mut(&launch) {
            following.jobs = following.jobs.saturating_sub(1);
            following.delivered.include(delivery);
        }
    }

    pub fn note_end(&mut self, launch: LaunchId) {
        self.0.remove(&launch);
    }
}
