//! Carries out one queue of a plan on a local filesystem, at the pace that [`pace`] allows:
//! metadata first, then pages.
//!
//! Only a few descriptors are open at a time and none outlives the job, so a plan may have any
//! number of files, and nothing pins a filesystem afterwards.

#![expect(clippy::await_holding_lock, reason = "a thread that waits makes the others wait too")]

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::elevator::{self, Request};
use super::pace::{self, Await, Depth, RECHECK, Verdict};
use super::{
    Filesystem, Holdback, Job, Machine, Metadata, Queue, Speed, Step, memory, order, select,
};
use crate::predict::{Item, Kind};
use crate::types::{
    Bytes, DeviceClass, Extent, PageRange, PageSet, Probability, Timestamp, Unopened,
};

/// Starting a thread costs more than a few cached opens, so each gets at least this many steps.
const STEPS_PER_THREAD: usize = 4;
/// This many opens that waited for the device show that the sweep missed the metadata, and more
/// threads are started. A few may be slow by chance.
const SLOW_OPENS: usize = 8;

/// The threshold that the next requests must keep to, and the files that must not be opened.
type Limits<M> = (Probability, <M as Machine>::Leased);

pub struct Reader<'a, M: Machine> {
    machine: &'a M,
    job: &'a Job,
    source: &'a M::Source,
    filesystem: &'a Filesystem,
    /// When the load and the memory were last looked at, and the limits, unless that stopped the
    /// queue.
    latest: Mutex<Option<(Timestamp, Option<Limits<M>>)>>,
    depth: Mutex<Depth>,
    /// The last request of the last full batch, and when the next batch began.
    last_batch: Mutex<Option<(M::File, PageRange, Timestamp)>>,
    last_request: Mutex<Option<(usize, PageRange)>>,
    slow_opens: AtomicUsize,
}

impl<'a, M: Machine> Reader<'a, M> {
    pub fn new(machine: &'a M, source: &'a M::Source, filesystem: &'a Filesystem) -> Self {
        Self {
            machine,
            job: machine.job(),
            source,
            filesystem,
            latest: Mutex::default(),
            depth: Mutex::new(Depth::new(machine.job().kind, filesystem.speed.class)),
            last_batch: Mutex::default(),
            last_request: Mutex::default(),
            slow_opens: AtomicUsize::new(0),
        }
    }

    pub async fn read(self, queue: &Queue) {
        self.sweep(&queue.sweep).await;
        // After the sweep, since that reads the symlinks too.
        self.machine.check_links(Probability::NEVER, self.job.reach());
        if queue.metadata != Metadata::Ready {
            self.note_reading();
        }
        let placed = self.take_steps(queue).await;
        for same_file in elevator::sort(placed).chunk_by(|a, b| a.item == b.item) {
            let Some(limits) = self.limits().await else { break };
            let item = same_file[0].item;
            let Some((file, _)) = self.open(item, &limits).await else { continue };
            for request in same_file {
                // The program may have read some of it for itself meanwhile.
                let missing = self.machine.missing(&file, &request.extent.pages.into());
                self.fetch(item, &file, &missing).await;
            }
        }
        self.finish().await;
    }

    async fn sweep(&self, metadata: &PageSet) {
        let Some((device, largest)) = M::block_device(self.source) else { return };
        let missing = self.claim(self.machine.missing(device, metadata));
        for pages in order::sweep(self.filesystem.speed.class, &missing) {
            let requested = self.request(device, pages, largest).await;
            self.machine.report().metadata += requested.bytes();
        }
    }

    /// Looks up each step's name, from several threads, and requests its pages. For a disk that
    /// spins it returns the requests instead, since each look-up would pull the head away from them.
    async fn take_steps(&self, queue: &Queue) -> Vec<Request> {
        let (next, placed) = (AtomicUsize::new(0), Mutex::default());
        let worthwhile = queue.steps.len().div_ceil(STEPS_PER_THREAD);
        let most = self.job.policy.config.prefetch.threads;
        let may_widen = self.job.kind.is_urgent() && queue.threads < most;
        let must_widen = || may_widen && self.slow_opens.load(Relaxed) >= SLOW_OPENS;
        let work = async |is_wide: bool| {
            let mut walk = M::Walk::default();
            while (is_wide || !must_widen())
                && self.job.control.claimed() <= self.job.budget
                && let Some(step) = queue.steps.get(next.fetch_add(1, Relaxed))
                && let Some(limits) = self.limits().await
            {
                match self.item(step.item) {
                    _ if !self.is_still_wanted(step, limits.0) => {}
                    item if item.kind == Kind::Lookup => {
                        self.machine.look_up(item, self.job.reach(), &mut walk).await
                    }
                    _ => self.take_step(step, &limits, &placed).await,
                }
            }
        };
        self.machine.run(queue.threads.min(worthwhile), async || work(false).await).await;
        if must_widen() {
            self.machine.run(most.min(worthwhile), async || work(true).await).await;
        }
        placed.into_inner()
    }

    async fn take_step(&self, step: &Step, limits: &Limits<M>, placed: &Mutex<Vec<Request>>) {
        let (item, start) = (self.item(step.item), self.machine.now());
        let Speed { class, latency } = self.filesystem.speed;
        let Some((file, size)) = self.open(step.item, limits).await else { return };
        if self.machine.now() - start >= latency.max(Speed::FAST_BELOW) {
            self.slow_opens.fetch_add(1, Relaxed);
        }
        let wanted = item.adapt(step.pages_above(limits.0), size).bridged(order::join_gap(class));
        let missing = self.claim(self.machine.missing(&file, &wanted));
        if class != DeviceClass::Spinning {
            return self.fetch(step.item, &file, &missing).await;
        }
        let extents = self.machine.extents(&file, missing.span());
        let extents = elevator::place(&missing, &extents, Bytes(step.item as u64)).into_iter();
        let request = |extent: Extent| Request {
            item: step.item,
            extent,
            rank: item.first_use(extent.pages),
        };
        placed.lock().extend(extents.map(request));
    }

    fn item(&self, index: usize) -> &'a Item {
        &self.job.forecast.items()[index]
    }

    fn is_still_wanted(&self, step: &Step, threshold: Probability) -> bool {
        let chance = self.item(step.item).chance;
        if chance <= threshold || step.ranges.iter().any(|range| range.chance <= threshold) {
            self.note_busy();
        }
        chance > threshold && !pace::has_passed(self.job.control.progress(), step.rank)
    }

    async fn open(
        &self,
        index: usize,
        (threshold, leased): &Limits<M>,
    ) -> Option<(M::File, Bytes)> {
        let item = self.item(index);
        let opened = self.machine.open(item, self.job.reach(), leased).await;
        if self.job.policy.is_dry_run && matches!(opened, Err(Unopened::NameNotCached)) {
            let pages = self.claim(item.pages_above(*threshold));
            self.machine.report().fetched.insert(item.file, pages);
        }
        opened.ok()
    }

    /// As much of `missing` as a strict budget still allows.
    fn claim(&self, missing: PageSet) -> PageSet {
        if !self.job.has_strict_budget() {
            return missing;
        }
        let before = self.job.control.claim(missing.bytes());
        let mut left = self.job.budget.saturating_sub(before);
        if missing.bytes() > left {
            self.machine.report().hold_back(Holdback::Budget);
        }
        missing.ranges().iter().map(|&pages| select::spend(&mut left, pages)).collect()
    }

    async fn fetch(&self, index: usize, file: &M::File, missing: &PageSet) {
        for &pages in missing.ranges() {
            let requested = self.request(file, pages, self.filesystem.largest_request).await;
            if requested.is_empty() {
                return;
            }
            *self.last_request.lock() = Some((index, requested));
            self.machine.note_fetched(self.item(index).file, requested);
        }
    }

    /// Requests `pages` in pieces of at most `device_limit`. Returns the part that was requested.
    async fn request(&self, file: &M::File, pages: PageRange, device_limit: Bytes) -> PageRange {
        let largest = self.depth.lock().largest_request(device_limit);
        for piece in pages.pieces(largest) {
            self.machine.await_quota(self.source, piece.bytes());
            if self.limits().await.is_none() {
                return PageRange::new(pages.start, piece.start);
            }
            self.note_reading();
            if self.job.policy.is_dry_run {
                continue;
            }
            self.machine.request(file, piece).await;
            let awaited = self.depth.lock().after_request(piece.bytes());
            match awaited {
                Await::Nothing => {}
                Await::ThisRequest => self.machine.wait_for(file, piece).await,
                Await::PreviousBatch => self.end_batch(file, piece).await,
            }
        }
        pages
    }

    async fn end_batch(&self, file: &M::File, last: PageRange) {
        // Without a descriptor to spare, this batch runs on into the next.
        let Some(held) = M::duplicate(file) else { return };
        let mut last_batch = self.machine.lock(&self.last_batch).await;
        if let Some((file, pages, began)) = last_batch.take() {
            self.machine.wait_for(&file, pages).await;
            self.depth.lock().note_batch(self.machine.now() - began);
        }
        *last_batch = Some((held, last, self.machine.now()));
    }

    /// `None` if the job was cancelled, or has noted why it holds back.
    async fn limits(&self) -> Option<Limits<M>> {
        let mut latest = self.machine.lock(&self.latest).await;
        match &*latest {
            _ if !self.job.control.goes_on() => return None,
            Some((then, limits)) if limits.is_none() || self.machine.now() - *then <= RECHECK => {
                return limits.clone();
            }
            _ => {}
        }
        // Memory was looked at for the plan, a moment before the first request.
        let limits = self.await_turn(latest.is_some()).await;
        latest.insert((self.machine.now(), limits)).1.clone()
    }

    async fn await_turn(&self, looks_at_memory: bool) -> Option<Limits<M>> {
        let (machine, job) = (self.machine, self.job);
        if looks_at_memory && let (Bytes::ZERO, owner) = memory::room_for(job, &machine.memory()) {
            machine.report().hold_back(Holdback::Memory(owner));
            return None;
        }
        let start = machine.now();
        loop {
            let gives_way = job.kind.is_idle() && machine.urgent_jobs().load(Relaxed) > 0;
            let load = if gives_way { Probability::CERTAIN } else { machine.load(self.source) };
            match pace::verdict(job, load, machine.now() - start) {
                Verdict::GoOn(threshold) => return Some((threshold, machine.leased())),
                Verdict::Wait if job.control.goes_on() => machine.sleep(RECHECK).await,
                Verdict::Wait | Verdict::Stop => break,
            }
        }
        self.note_busy();
        None
    }

    /// Says that others' load has cost the plan something.
    fn note_busy(&self) {
        self.machine.report().hold_back(Holdback::Busy(self.filesystem.disk.clone()));
    }

    fn note_reading(&self) {
        self.machine.report().first_read.get_or_insert_with(|| self.machine.now());
    }

    /// Waits for the last request, and checks that the filesystem kept it.
    async fn finish(&self) {
        let last = self.last_request.lock().filter(|_| !self.job.policy.is_dry_run);
        let Some((index, pages)) = last else { return };
        self.machine.note_read(self.source);
        // All has been asked for, so others' load no longer holds anything back.
        let limits =
            self.job.control.goes_on().then(|| (Probability::NEVER, self.machine.leased()));
        let Some(limits) = limits else { return };
        let Some((file, _)) = self.open(index, &limits).await else { return };
        self.machine.wait_for(&file, pages).await;
        let lost = self.machine.missing(&file, &PageRange::new(pages.end - 1, pages.end).into());
        self.machine.note_kept(self.source, lost.is_empty());
    }
}
