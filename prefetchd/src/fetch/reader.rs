//! Carries out one queue of a plan on a local filesystem: metadata first, then pages.
//!
//! Only a few descriptors are open at a time and none outlives the job, so a plan may have any
//! number of files, and nothing pins a filesystem afterwards.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;

use super::gather::Source;
use super::task::Task;
use super::threads;
use super::throttle::{Limits, Throttle};
use super::view::{Reach, Unopened};
use super::walk::Walker;
use crate::plan::elevator::{self, Request};
use crate::plan::pace::{self, Depth};
use crate::plan::{Metadata, Queue, Speed, Step, order};
use crate::predict::Kind;
use crate::sys::extents;
use crate::sys::page_cache::PageCache;
use crate::types::{Bytes, PageRange, PageSet, Probability};

/// Steps for which one more thread is worth starting.
const STEPS_PER_THREAD: usize = 4;
/// So many opens that wait for the device show that the sweep has missed the metadata.
const SLOW_OPENS: usize = 8;

pub struct Reader<'a> {
    task: &'a Task<'a>,
    source: &'a Source,
    queue: &'a Queue,
    throttle: Throttle<'a>,
    speed: Speed,
    slow_opens: AtomicUsize,
    /// The item and the range requested last.
    last: Mutex<Option<(usize, PageRange)>>,
}

impl<'a> Reader<'a> {
    pub fn new(task: &'a Task<'a>, source: &'a Source, speed: Speed, queue: &'a Queue) -> Self {
        let depth = Depth::new(task.job.kind, speed.class);
        let throttle = Throttle::new(task, &source.device, speed, depth);
        Self { task, source, queue, throttle, speed, slow_opens: 0.into(), last: Mutex::default() }
    }

    pub fn read(self) {
        self.sweep();
        // After the sweep, since that holds the symlinks too.
        self.task.check_links(Probability::NEVER, self.reach());
        if self.queue.metadata != Metadata::Ready {
            self.task.note_reading();
        }
        if self.queue.is_in_disk_order {
            self.read_in_disk_order();
        } else {
            self.take_steps(|item, file, missing| self.request(item, file, missing));
        }
        self.finish();
    }

    fn sweep(&self) {
        let Some(volume) = &self.source.volume else { return };
        for pages in order::sweep(self.speed.class, &volume.device.missing(&self.queue.sweep)) {
            let largest = self.source.device.largest_request;
            let requested = self.throttle.request(&volume.device, pages, largest);
            let mut report = self.task.report();
            report.metadata += requested.bytes();
            report.swept.insert(requested);
        }
    }

    /// Every look-up comes first, many at once, since each would pull the head out of its way.
    fn read_in_disk_order(&self) {
        let requests = Mutex::new(Vec::new());
        self.take_steps(|item, file, missing| {
            let extents = extents::of(&file.file, missing.span());
            let placed = elevator::place(missing, &extents, Bytes(item as u64)).into_iter();
            let rank = |pages| self.task.item(item).first_use(pages);
            requests.lock().extend(placed.map(|extent| Request {
                item,
                extent,
                rank: rank(extent.pages),
            }));
        });

        for same_file in elevator::sort(requests.into_inner()).chunk_by(|a, b| a.item == b.item) {
            let Ok(limits) = self.throttle.limits() else { return };
            let item = same_file[0].item;
            let Ok(file) = self.open(item, &limits) else { continue };
            for request in same_file {
                // The program may have read some of it for itself meanwhile.
                self.request(item, &file, &file.missing(&request.extent.pages.into()));
            }
        }
    }

    /// Looks up each step's name, from several threads, and gives `take` its item, its file and
    /// the pages to read.
    fn take_steps(&self, take: impl Fn(usize, &PageCache, &PageSet) + Sync) {
        let steps = threads::Turns::new(&self.queue.steps);
        let worthwhile = self.queue.steps.len().div_ceil(STEPS_PER_THREAD);
        let most = self.task.job.policy.config.prefetch.threads;
        let may_widen = self.task.job.kind.is_urgent() && self.queue.threads < most;
        let work = |stops_to_widen: bool| {
            let mut walkers = [None, None];
            while !(stops_to_widen && self.slow_opens.load(Relaxed) >= SLOW_OPENS)
                && let Some(step) = (&steps).next()
                && let Ok(limits) = self.throttle.limits()
            {
                if self.is_still_wanted(step, &limits) {
                    self.take_step(step, &limits, &mut walkers, &take);
                }
            }
        };
        threads::run(self.queue.threads.min(worthwhile), || work(may_widen));
        if may_widen && self.slow_opens.load(Relaxed) >= SLOW_OPENS {
            threads::run(most.min(worthwhile), || work(false));
        }
    }

    /// `walkers` are the thread's own, for the daemon's view and the process's.
    fn take_step(
        &self,
        step: &Step,
        limits: &Limits,
        walkers: &mut [Option<Walker<'a>>; 2],
        take: impl Fn(usize, &PageCache, &PageSet),
    ) {
        let item = self.task.item(step.item);
        if item.kind == Kind::Lookup {
            for (view, name) in self.task.places.routes(&item.name, self.reach()) {
                let walker = walkers[usize::from(name.is_private())]
                    .get_or_insert_with(|| Walker::new(view, self.reach()));
                walker.read_ahead(&name, item.names, || self.task.goes_on());
            }
            return;
        }
        let start = Instant::now();
        let Ok(file) = self.open(step.item, limits) else { return };
        self.slow_opens.fetch_add(
            usize::from(start.elapsed() >= self.speed.latency.max(Speed::FAST_BELOW)),
            Relaxed,
        );
        let wanted = item.adapt(step.pages_above(limits.threshold), file.size);
        take(step.item, &file, &file.missing(&wanted.bridged(self.queue.join_gap)));
    }

    fn is_still_wanted(&self, step: &Step, limits: &Limits) -> bool {
        let chance = self.task.item(step.item).chance;
        let least = step.ranges.iter().map(|range| range.chance).fold(chance, |a, b| a.min(b));
        if least <= limits.threshold {
            self.throttle.note_busy();
        }
        chance > limits.threshold && !pace::has_passed(self.task.job.control.progress(), step.rank)
    }

    fn reach(&self) -> Reach {
        if self.task.job.policy.is_dry_run { Reach::CachedOnly } else { Reach::Device }
    }

    fn open(&self, index: usize, limits: &Limits) -> Result<PageCache, Unopened> {
        let item = self.task.item(index);
        let is_dry_run = self.task.job.policy.is_dry_run;
        let opened = self.task.open(item, self.reach(), &limits.leased).map(|opened| opened.cache);
        if is_dry_run && matches!(opened, Err(Unopened::NameNotCached)) {
            self.task.report().fetched.insert(item.file, item.pages_above(limits.threshold));
        }
        opened
    }

    fn request(&self, index: usize, file: &PageCache, wanted: &PageSet) {
        let largest = self.source.largest_request;
        for &pages in wanted.ranges() {
            let requested = self.throttle.request(file, pages, largest);
            if requested.is_empty() {
                return;
            }
            *self.last.lock() = Some((index, requested));
            self.task.note_fetched(self.task.item(index).file, requested);
        }
    }

    /// Waits for the last request, and checks that the filesystem kept it.
    fn finish(&self) {
        let last = self.last.lock().filter(|_| !self.task.job.policy.is_dry_run);
        let Some((index, pages)) = last else { return };
        self.source.device.note_read();
        let Ok(limits) = self.throttle.limits() else { return };
        let Ok(file) = self.open(index, &limits) else { return };
        file.wait_for(pages);
        let was_kept = !file.lacks_any(&PageRange::new(pages.end - 1, pages.end).into());
        let mount = &self.source.mount;
        self.task.shared.retention.note(mount.device, was_kept || mount.has_own_cache());
    }
}
