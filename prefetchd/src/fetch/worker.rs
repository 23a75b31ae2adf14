//! One job, from finding out whether there is anything to read to its report.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::reader::Reader;
use super::task::Task;
use super::view::Reach;
use super::{gather, remote, survey, threads};
use crate::plan::{self, JobReport, Metadata, Plan};
use crate::types::Probability;

const MUCH: Probability = Probability::new(0.1);

pub fn perform(task: Task) -> JobReport {
    let job = task.job;
    let start = Instant::now();
    let was_cold = gather::is_cold(&task);
    let plan = if was_cold { fetch(&task) } else { Plan::default() };
    // An old version may well be cached while the new one is not.
    let may_read = job.kind.is_urgent() && !job.policy.is_dry_run;
    task.check_links(MUCH, if may_read { Reach::Device } else { Reach::CachedOnly });
    let is_finished = task.goes_on();
    let elapsed = start.elapsed();

    let lacks_layout = plan.queues.iter().any(|queue| queue.metadata == Metadata::NeedsSurvey);
    let wants_survey = job.may_survey()
        && job.policy.config.prefetch.metadata_sweep
        && !job.policy.is_dry_run
        && (lacks_layout || job.forecast.layout_is_stale);
    // The survey looks everything up, which is only free if everything is cached.
    let is_cached = task.report().holdbacks.is_empty();
    let layout = if wants_survey && is_cached { survey::survey(&task) } else { None };
    JobReport { was_cold, is_finished, elapsed, layout, ..task.into_report() }
}

/// Makes a plan and carries it out, each filesystem on a thread of its own.
fn fetch(task: &Task) -> Plan {
    let launches = usize::from(task.job.kind.is_urgent());
    task.shared.cold_launches.fetch_add(launches, Relaxed);
    let (conditions, sources) = gather::conditions(task);
    let plan = plan::plan(task.job, &conditions);
    plan.holdbacks.iter().for_each(|reason| task.hold_back(reason.clone()));
    let largest = plan.queues.iter().max_by_key(|queue| queue.steps.len());
    task.report().speed = largest.map(|queue| conditions.filesystems[queue.filesystem].speed);
    threads::share(&plan.queues, usize::MAX, |queues| {
        for queue in queues {
            let filesystem = &conditions.filesystems[queue.filesystem];
            let source = &sources[queue.filesystem];
            if filesystem.is_remote {
                remote::read(task, &source.mount, queue);
            } else {
                Reader::new(task, source, filesystem.speed, queue).read();
            }
        }
    });
    task.shared.cold_launches.fetch_sub(launches, Relaxed);
    plan
}
