//! One job, from finding out whether there is anything to read to its report.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::gate::Gate;
use super::reader::Reader;
use super::{Conditions, JobReport, Machine, Metadata, Plan, Queue, Survey, cold, fit, plan};
use crate::types::{Probability, Reach};

/// Every warm launch pays for resolving symlinks, so it checks only those behind this share of its
/// files.
const CHECKED_WHEN_WARM: Probability = Probability::new(0.1);

pub async fn perform(machine: &impl Machine) -> JobReport {
    let (job, start) = (machine.job(), machine.now());
    cold::assess(machine, &mut machine.report());
    let was_cold = machine.report().was_cold;
    let plan = if was_cold { fetch(machine).await } else { Plan::default() };
    // An old version may well be cached while the new one is not.
    let reach = if job.manner.is_awaited() { job.reach() } else { Reach::CachedOnly };
    machine.check_links(CHECKED_WHEN_WARM, reach);
    let is_finished = !job.control.is_cancelled();
    let elapsed = machine.now() - start;

    let lacks_layout = plan.queues.iter().any(|queue| queue.metadata == Metadata::NeedsSurvey);
    let may_survey = match job.manner.survey {
        Survey::Never => false,
        Survey::IfCold => was_cold,
        Survey::Always => true,
    };
    let wants_survey = may_survey
        && job.policy.config.prefetch.metadata_sweep
        && !job.policy.is_dry_run
        && (lacks_layout || job.forecast.layout_is_stale);
    // The survey looks everything up, which is only free if everything is cached.
    let is_cached = machine.report().holdbacks.is_empty();
    let layout = if wants_survey && is_cached { machine.survey() } else { None };
    JobReport { is_finished, elapsed, layout, ..std::mem::take(&mut machine.report()) }
}

/// Makes a plan and carries it out.
async fn fetch<M: Machine>(machine: &M) -> Plan {
    let job = machine.job();
    let (conditions, media) = machine.conditions();
    let plan = plan(job, &conditions);
    machine.report().room = Some(fit::room_for(job, &conditions.memory).0);
    plan.holdbacks.iter().for_each(|reason| machine.report().hold_back(reason.clone()));
    if let Some(largest) = plan.queues.iter().max_by_key(|queue| queue.steps.len()) {
        machine.report().speed = Some(conditions.filesystems[largest.filesystem].speed);
    } else {
        let local = conditions.filesystems.iter().filter(|it| !it.is_remote);
        local.for_each(|it| machine.report().note_speed(it.speed));
    }
    if !plan.image_sweeps.is_empty() {
        // First, since the image may be that of a revision which is no longer current.
        machine.check_links(Probability::NEVER, job.reach());
        read_queues(machine, &plan.image_sweeps, &conditions, &media).await;
    }
    read_queues(machine, &plan.queues, &conditions, &media).await;
    let images = plan.queues.iter().filter_map(|it| M::image_pages_read(&media[it.filesystem]));
    let images = images.collect();
    machine.report().image_pages = images;
    plan
}

/// Each on a thread of its own.
async fn read_queues<M: Machine>(
    machine: &M,
    queues: &[Queue],
    conditions: &Conditions,
    media: &[M::Medium],
) {
    let next = AtomicUsize::new(0);
    let work = async || {
        while let Some(queue) = queues.get(next.fetch_add(1, Relaxed)) {
            let (filesystem, medium) =
                (&conditions.filesystems[queue.filesystem], &media[queue.filesystem]);
            let _reader = machine.join_readers(medium);
            if filesystem.is_remote {
                machine.read_remote(medium, queue);
            } else {
                Reader::read(&Gate::new(machine, medium, filesystem), queue).await;
            }
        }
    };
    machine.run(queues.len(), work).await;
}
