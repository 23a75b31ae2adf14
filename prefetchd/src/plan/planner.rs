//! From a job and the present conditions to what each filesystem is asked for, and in what order.

use super::admit::{self, Admittance};
use super::conditions::{Conditions, Filesystem};
use super::job::Job;
use super::manner::Urgency;
use super::order::{self, Step};
use super::report::Holdback;
use super::{fit, select};
use crate::predict::RankedRange;
use crate::types::{Bytes, PageSet};

/// A layout can come from an imported profile, so a sweep is bounded. This is a million 256-byte
/// inodes.
const MAX_SWEEP: Bytes = Bytes::mib(256);

#[derive(Debug, Default)]
pub struct Plan {
    /// The sweeps of squashfs images, which have the disk to themselves before any other queue starts.
    /// Decompression takes longer than all the reading, and cannot begin without them.
    pub image_sweeps: Vec<Queue>,
    pub queues: Vec<Queue>,
    /// Why it holds less than the forecast.
    pub holdbacks: Vec<Holdback>,
}

/// The part of a plan that lies on one filesystem.
#[derive(Debug, Default)]
pub struct Queue {
    /// An index into the conditions' filesystems.
    pub filesystem: usize,
    /// Pages of the block device that hold inodes and directories, or of the filesystem's image.
    pub sweep: PageSet,
    pub metadata: Metadata,
    /// In order of first use.
    pub steps: Vec<Step>,
    pub threads: usize,
    /// Its pages go on the active list as they arrive, or reclaim would take some before their use.
    pub activates: bool,
}

impl Queue {
    fn split_off_sweep(&mut self) -> Self {
        let sweep = std::mem::take(&mut self.sweep);
        Self { filesystem: self.filesystem, sweep, ..Self::default() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Metadata {
    /// Cached already, or swept by a layout that covers the whole plan.
    #[default]
    Ready,
    NeedsLookups,
    /// Needs look-ups, which a survey would spare the next launch.
    NeedsSurvey,
}

pub fn plan(job: &Job, conditions: &Conditions) -> Plan {
    let refusal = |reason| Plan { holdbacks: vec![reason], ..Plan::default() };
    let may_drain = !job.manner.always_yields() || job.policy.config.anticipate.on_battery;
    if conditions.is_on_battery && !may_drain {
        return refusal(Holdback::Battery);
    }
    let (room, owner) = fit::room_for(job, &conditions.memory);
    if room == Bytes::ZERO {
        return refusal(Holdback::Memory(owner));
    }

    let mut plan = Plan::default();
    // The reader applies a strict budget, since only it finds out what is cached.
    let most = if job.has_strict_budget() { Bytes(u64::MAX) } else { job.budget };
    let budget = most.min(room);
    let mut selection = select::ranges(&job.forecast, &job.under_way, job.threshold.floor, budget);
    if selection.is_cut {
        plan.holdbacks.push(if room < most { Holdback::Memory(owner) } else { Holdback::Budget });
    }
    // What lies beyond the budget is not looked up either.
    let horizon = selection.ranges.last().map(|(_, range)| range.rank).unwrap_or_default();
    selection.ranges.retain(|&(item, _)| !job.is_known_cached(&job.forecast.items()[item]));
    let size = selection.ranges.iter().map(|(_, range)| range.pages.bytes()).sum();
    let activates = fit::would_evict_itself(job, size, &conditions.memory);
    let names = job.likely_items().filter(|(_, item)| {
        item.ranges.is_empty()
            && job.manner.reads_names
            && (!selection.is_cut || item.rank < horizon)
            && !job.is_under_way(item)
    });
    let names: Vec<_> =
        names.map(|(item, found)| Step { item, rank: found.rank, ranges: Vec::new() }).collect();

    for (index, filesystem) in conditions.filesystems.iter().enumerate() {
        let is_here = |item: usize| conditions.places[item] == Some(index);
        let ranges: Vec<_> =
            selection.ranges.iter().copied().filter(|&(item, _)| is_here(item)).collect();
        let names: Vec<_> = names.iter().filter(|step| is_here(step.item)).cloned().collect();
        if ranges.is_empty() && names.is_empty() {
            continue;
        }
        match admit::to_filesystem(job.manner, filesystem) {
            Admittance::OffLimits => {}
            Admittance::Refused(reason) => plan.holdbacks.push(reason),
            Admittance::Granted => {
                let mut queue =
                    Queue { activates, ..queue(job, index, filesystem, &ranges, names) };
                if filesystem.fs_type == "squashfs" && !queue.sweep.is_empty() {
                    plan.image_sweeps.push(queue.split_off_sweep());
                }
                plan.queues.push(queue);
            }
        }
    }
    plan
}

fn queue(
    job: &Job,
    index: usize,
    filesystem: &Filesystem,
    ranges: &[(usize, RankedRange)],
    names: Vec<Step>,
) -> Queue {
    let class = filesystem.speed.class;
    let (sweep, metadata) = sweep(job, filesystem);
    let groups = order::groups(ranges);
    let mut steps: Vec<_> = order::stretches(class, groups).into_iter().flatten().collect();
    // Nothing tells whether a server's names are cached without asking it.
    if filesystem.has_cold_names || filesystem.is_remote {
        steps.extend(names);
        steps.sort_by_key(|step| step.rank);
    }
    // Requests do not block, so threads serve mainly to have many look-ups waiting at once.
    let most = job.policy.config.prefetch.threads;
    let threads = match job.manner.urgency {
        Urgency::Awaited if metadata == Metadata::Ready => most.min(2),
        Urgency::Awaited | Urgency::Soon => most,
        Urgency::Background | Urgency::Idle => 1,
    };
    let activates = false;
    Queue { filesystem: index, sweep, metadata, steps, threads, activates }
}

/// What to read of the block device, and what that leaves to look-ups.
fn sweep(job: &Job, filesystem: &Filesystem) -> (PageSet, Metadata) {
    let uuid = filesystem.volume.filter(|_| job.policy.config.prefetch.metadata_sweep);
    let layout = match job.forecast.layout.volumes.iter().find(|it| Some(it.uuid) == uuid) {
        _ if !filesystem.has_cold_names => return (PageSet::default(), Metadata::Ready),
        None if uuid.is_none() => return (PageSet::default(), Metadata::NeedsLookups),
        None => return (PageSet::default(), Metadata::NeedsSurvey),
        Some(layout) => layout,
    };
    // The sweep leaves out each gap that is not metadata.
    let pages = order::join(filesystem.speed.class, &layout.metadata);
    let mut left = job.budget.min(MAX_SWEEP);
    let fitting = pages.ranges().iter().copied().take_while(|range| {
        let fits = range.bytes() <= left;
        left = left.saturating_sub(range.bytes());
        fits
    });
    let fitting: PageSet = fitting.collect();
    let is_whole = fitting == pages && !job.forecast.layout_is_stale;
    (fitting, if is_whole { Metadata::Ready } else { Metadata::NeedsLookups })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::{Manner, MemoryState, Standing, Yielding};
    use crate::testing::{job_of, taught};
    use crate::types::{PageRange, Pool, PoolOwner};

    /// The editor's launch: two files of ten pages, a look-up, and a layout.
    fn job() -> Job {
        let mut predictor = taught();
        let key =
            predictor.learned().catalogue().search(|name| name.bytes.ends_with(b"/editor"))[0];
        let forecast = predictor.learned_mut().forecast(key).unwrap();
        job_of(forecast, Manner { reads_names: true, ..Manner::PLAIN })
    }

    fn on(job: &Job, filesystem: Filesystem) -> Conditions {
        let size = Bytes::mib(1024);
        let pool = Pool { total: size, free: size, ..Pool::default() };
        Conditions {
            memory: MemoryState { pools: vec![pool], ..MemoryState::default() },
            is_on_battery: false,
            filesystems: vec![filesystem],
            places: vec![Some(0); job.forecast.items().len()],
        }
    }

    fn pages(plan: &Plan) -> u32 {
        let steps = plan.queues.iter().flat_map(|queue| &queue.steps);
        steps.flat_map(|step| &step.ranges).map(|range| range.pages.len()).sum()
    }

    #[test]
    fn a_layout_is_swept_only_on_the_filesystem_that_it_was_found_on() {
        let job = job();
        let queue = |volume| {
            plan(&job, &on(&job, Filesystem { volume, ..Filesystem::default() })).queues.remove(0)
        };
        let own = queue(Some([0x0a; 16]));
        assert_eq!((own.metadata, own.sweep), (Metadata::Ready, PageRange::new(100, 108).into()));
        let other = queue(Some([0x0b; 16]));
        assert_eq!((other.metadata, other.sweep), (Metadata::NeedsSurvey, PageSet::default()));
        assert_eq!(queue(None).metadata, Metadata::NeedsLookups);
    }

    #[test]
    fn only_the_sweep_of_an_image_comes_before_the_queues() {
        let job = job();
        let swept_pages = |fs_type: &str| {
            let (fs_type, volume) = (fs_type.to_owned(), Some([0x0a; 16]));
            let plan =
                plan(&job, &on(&job, Filesystem { fs_type, volume, ..Filesystem::default() }));
            assert_eq!(pages(&plan), 20);
            [plan.image_sweeps, plan.queues]
                .map(|queues| queues.iter().map(|it| it.sweep.bytes().pages()).sum::<u32>())
        };
        assert_eq!(swept_pages("squashfs"), [8, 0]);
        assert_eq!(swept_pages("ext4"), [0, 8]);
    }

    #[test]
    fn a_plan_is_cut_to_its_budget_and_says_so() {
        let job = Job { budget: Bytes::of_pages(15), ..job() };
        let plan = plan(&job, &on(&job, Filesystem::default()));
        assert_eq!((pages(&plan), plan.holdbacks), (15, vec![Holdback::Budget]));
    }

    #[test]
    fn a_file_that_is_known_to_be_cached_gets_no_step() {
        let mut job = job();
        let file = job.forecast.items().iter().find(|it| !it.ranges.is_empty()).unwrap().file;
        job.standing =
            Some(Standing { cached: [file].into_iter().collect(), ..Standing::default() }.into());
        assert_eq!(pages(&plan(&job, &on(&job, Filesystem::default()))), 10);
    }

    #[test]
    fn a_battery_or_a_sleeping_disk_stops_only_a_job_that_always_yields() {
        for (yielding, expected_pages) in [(Yielding::ByChance, 20), (Yielding::Always, 0)] {
            let mut job = job();
            job.manner.yielding = yielding;
            let asleep = on(&job, Filesystem { may_be_asleep: true, ..Filesystem::default() });
            let on_battery = Conditions { is_on_battery: true, ..on(&job, Filesystem::default()) };
            for conditions in [asleep, on_battery] {
                let plan = plan(&job, &conditions);
                assert_eq!(pages(&plan), expected_pages);
                assert_eq!(plan.holdbacks.is_empty(), expected_pages > 0);
            }
        }
    }

    #[test]
    fn the_tightest_memory_limit_decides() {
        let job = job();
        let mut conditions = on(&job, Filesystem::default());
        conditions.memory.pools.push(Pool {
            owner: PoolOwner::Daemon,
            total: Bytes::mib(100),
            ..Pool::default()
        });
        let plan = plan(&job, &conditions);
        assert_eq!((pages(&plan), plan.holdbacks), (0, vec![Holdback::Memory(PoolOwner::Daemon)]));
    }
}
