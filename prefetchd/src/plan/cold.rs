//! When a launch counts as cold, and when its files count as changed.

use super::{Found, JobReport, Look, Machine, Milestone, select};
use crate::predict::Item;
use crate::types::{Bytes, Probability, Unopened};

/// A launch with this many names on a filesystem whose directories and inodes are not cached is cold.
const COLD_FROM_NAMES: usize = 16;
/// The scale of a sample. Every warm launch pays an open for each file in it, and what a sample
/// overlooks is found only once the launch misses.
const SAMPLED_FILES: usize = 64;
/// Files this large are few, and the costliest to overlook, so all of them are sampled.
const ALWAYS_SAMPLED_FROM: Bytes = Bytes::kib(512);
/// A file this likely was used by all recent launches, so its absence is a change. Others come and
/// go.
const STEADY_FROM: Probability = Probability::new(0.9);

/// Looks at the forecast until something is missing, and notes in `report` what that shows. It goes on even if
/// the job is cancelled, or a short program would never be found warm.
pub fn assess(machine: &impl Machine, report: &mut JobReport) {
    let job = machine.job();
    if let Some(item) = job.forecast.items().first().filter(|_| !job.behind.is_empty())
        && let Ok(Found::File { lacks_pages: Some(true), .. }) = machine.look(item, &job.behind)
    {
        return report.has_lost_pages = true;
    }
    let is_vague = job.standing.as_ref().is_some_and(|standing| standing.is_vague);
    let stride = (job.forecast.items().len() / (2 * SAMPLED_FILES)).max(1);
    let mut sample = job.likely_items().filter(|&(index, item)| {
        let is_sampled =
            index % stride == 0 || item.size >= ALWAYS_SAMPLED_FROM || job.is_doubtful(item);
        let is_chosen = match job.manner.look {
            Look::Files if !is_vague => is_sampled || !item.ranges.is_empty(),
            Look::Files | Look::Sample => is_sampled,
            Look::Everything => true,
        };
        is_chosen && !job.is_known_cached(item)
    });
    report.was_cold = sample.any(|(_, item)| {
        let wanted = select::pages_left(item, &job.under_way, job.threshold.floor);
        if wanted.is_empty() && (!job.manner.reads_names || job.is_under_way(item)) {
            return false;
        }
        match machine.look(item, &wanted) {
            Ok(Found::File { stamp, lacks_pages, watch }) => {
                report.has_changed |= item.stamp.zip(stamp).is_some_and(|(old, new)| old != new);
                // Pages that never show count as cached until the launch is seen to miss.
                if lacks_pages.unwrap_or(job.manner.look == Look::Everything) {
                    return true;
                }
                report.found_cached.push((item.file, watch));
            }
            Ok(Found::Remote) => return !wanted.is_empty(),
            Err(Unopened::NameNotCached) => return true,
            Err(Unopened::Gone) => report.has_changed |= item.chance > STEADY_FROM,
            Err(Unopened::Unavailable) => report.has_unseen_files = true,
            Ok(Found::Name) | Err(Unopened::Excluded) => {}
        }
        false
    });
}

/// Whether the directories and inodes of one filesystem's `items` have to be read, going by a
/// sample. That alone can make the launch cold.
pub fn has_cold_names(
    machine: &impl Machine,
    items: &[&Item],
    is_uncached: impl Fn(&Item) -> bool,
) -> bool {
    let job = machine.job();
    let mut sample = items.iter().step_by((items.len() / SAMPLED_FILES).max(1));
    let are_cold = sample
        .any(|item| !job.is_known_cached(item) && !job.is_under_way(item) && is_uncached(item));
    if are_cold && items.len() >= COLD_FROM_NAMES {
        machine.tell(Milestone::Reading);
    }
    are_cold
}
