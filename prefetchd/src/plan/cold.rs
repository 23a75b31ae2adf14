//! When a launch counts as cold, and when its files count as changed.

use super::{Job, JobKind, JobReport, select};
use crate::predict::Item;
use crate::types::{Bytes, FileStamp, PageSet, Probability, Unopened};

/// A launch that lacks less than this counts as warm: tracing it would cost more than its few reads.
pub const COLD_FROM: Bytes = Bytes::kib(256);
/// The same for the names on a filesystem whose directories and inodes are not cached.
const COLD_FROM_NAMES: usize = 16;
/// The scale of a sample. Every warm launch pays an open for each file in it, and what a sample
/// overlooks is found only once the launch misses.
const SAMPLED_FILES: usize = 64;
/// Files this large are few, and the costliest to overlook, so all of them are sampled.
const ALWAYS_SAMPLED_FROM: Bytes = Bytes::kib(512);
/// A file this likely was used by all recent launches, so its absence is a change. Others come and
/// go.
const STEADY_FROM: Probability = Probability::new(0.9);

/// What a look without I/O shows of a file whose name could be resolved.
pub enum Found {
    /// Only the name was looked at.
    Name,
    /// On a network or FUSE filesystem, where even a look could hang.
    Remote,
    /// `lacks_pages` is `None` where the filesystem has a cache of its own, as ZFS does.
    File { stamp: Option<FileStamp>, lacks_pages: Option<bool> },
}

/// Looks at a sample of the forecast, and notes in `report` what that shows. It goes on even if
/// the job is cancelled, or a short program would never be found warm.
pub fn assess(
    job: &Job,
    report: &mut JobReport,
    look: impl Fn(&Item, &PageSet) -> Result<Found, Unopened>,
) {
    if let Some(item) = job.forecast.items().first().filter(|_| !job.behind.is_empty())
        && let Ok(Found::File { lacks_pages: Some(true), .. }) = look(item, &job.behind)
    {
        return report.has_lost_pages = true;
    }
    let is_thorough = job.kind.looks_at_everything();
    let stride =
        if is_thorough { 1 } else { (job.forecast.items().len() / (2 * SAMPLED_FILES)).max(1) };
    let mut sample = job
        .likely_items()
        .filter(|(index, item)| index % stride == 0 || item.size >= ALWAYS_SAMPLED_FROM);
    report.was_cold = sample.any(|(_, item)| {
        let wanted = select::pages_left(item, &job.under_way, job.threshold.floor);
        if wanted.is_empty() && (job.kind == JobKind::Guess || job.is_under_way(item)) {
            return false;
        }
        match look(item, &wanted) {
            Ok(Found::File { stamp, lacks_pages }) => {
                report.has_changed |= item.stamp.zip(stamp).is_some_and(|(old, new)| old != new);
                // Pages that never show count as cached until the launch is seen to miss.
                return lacks_pages.unwrap_or(is_thorough);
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
/// sample. Calls `announce` if that alone makes the launch cold.
pub fn has_cold_names(
    job: &Job,
    items: &[&Item],
    is_uncached: impl Fn(&Item) -> bool,
    announce: impl FnOnce(),
) -> bool {
    let mut sample = items.iter().step_by((items.len() / SAMPLED_FILES).max(1));
    let are_cold = sample.any(|item| !job.is_under_way(item) && is_uncached(item));
    if are_cold && items.len() >= COLD_FROM_NAMES {
        announce();
    }
    are_cold
}
