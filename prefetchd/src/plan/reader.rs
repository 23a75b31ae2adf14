//! Carries out one queue of a plan on a local filesystem: metadata first, then pages.
//!
//! Threads look the steps up and gather their missing pages in a [`Stretch`]. Whichever fills it
//! hands it to [`Batches`], while the others gather the next.

#![expect(clippy::await_holding_lock, reason = "a thread that waits makes the others wait too")]

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::batches::Batches;
use super::elevator::{self, Request};
use super::gate::Gate;
use super::stretch::Stretch;
use super::{Holdback, Job, Machine, Metadata, OpenFile, Queue, Read, Speed, Step, order, select};
use crate::predict::{Item, Kind};
use crate::types::{Bytes, Extent, PageSet, Probability, Unopened};

/// Starting a thread costs more than a few cached opens, so each gets at least this many steps.
const STEPS_PER_THREAD: usize = 4;
/// This many opens that waited for the device show that the sweep missed the metadata, and more
/// threads are started. A few may be slow by chance.
const SLOW_OPENS: usize = 8;

pub struct Reader<'a, M: Machine> {
    machine: &'a M,
    job: &'a Job,
    gate: &'a Gate<'a, M>,
    stretch: Mutex<Stretch>,
    batches: Mutex<Batches<'a, M>>,
    slow_opens: AtomicUsize,
}

impl<'a, M: Machine> Reader<'a, M> {
    pub async fn read(gate: &'a Gate<'a, M>, queue: &Queue) {
        let machine = gate.machine;
        let reader = Self {
            machine,
            job: machine.job(),
            gate,
            stretch: Mutex::new(Stretch::new(gate.filesystem.speed.class)),
            batches: Mutex::new(Batches::new(gate, queue)),
            slow_opens: AtomicUsize::new(0),
        };
        reader.sweep(&queue.sweep).await;
        // After the sweep, since that reads the symlinks too.
        machine.check_links(Probability::NEVER, reader.job.reach());
        if queue.metadata != Metadata::Ready {
            machine.report().first_read.get_or_insert_with(|| machine.now());
        }
        reader.take_steps(&queue.steps, queue.threads).await;
        reader.batches.into_inner().finish().await;
    }

    async fn sweep(&self, layout: &PageSet) {
        let Some((device, largest)) = M::block_device(self.gate.medium) else { return };
        if self.machine.missing(&device, layout).is_empty() {
            return;
        }
        let (mut rounds, mut batches) = (M::sweep(self.gate.medium, layout), self.batches.lock());
        // The next round would read for itself whatever a stop has left of this one.
        while self.gate.permit().await.is_some()
            && self.job.control.claimed() <= self.job.budget
            && let Some(round) = rounds.next()
        {
            let missing = self.claim(self.machine.missing(&device, &round));
            for &pages in missing.ranges() {
                let position = pages.offset();
                let read = Read { file: (), item: None, pages, position };
                batches.add(read, largest).await;
            }
            batches.submit().await;
        }
    }

    /// Looks up each step's name, from several threads, and asks for its pages.
    async fn take_steps(&self, steps: &[Step], threads: usize) {
        if steps.is_empty() {
            return;
        }
        let next = AtomicUsize::new(0);
        let worthwhile = steps.len().div_ceil(STEPS_PER_THREAD);
        let most = self.job.policy.config.prefetch.threads;
        let may_widen = self.job.manner.is_awaited() && threads < most;
        let must_widen = || may_widen && self.slow_opens.load(Relaxed) >= SLOW_OPENS;
        let work = async |is_wide: bool| {
            let mut walk = M::Walk::default();
            while (is_wide || !must_widen())
                && self.job.control.claimed() <= self.job.budget
                && let Some(step) = steps.get(next.fetch_add(1, Relaxed))
                && let Some(threshold) = self.gate.permit().await
            {
                match self.gate.item(step.item) {
                    _ if !self.is_still_wanted(step, threshold) => {}
                    item if item.kind == Kind::Lookup => {
                        self.machine.look_up(item, &mut walk).await
                    }
                    _ => self.take_step(step, threshold).await,
                }
            }
        };
        self.machine.run(threads.min(worthwhile), async || work(false).await).await;
        if must_widen() {
            self.machine.run(most.min(worthwhile), async || work(true).await).await;
        }
        self.read_stretch(self.stretch.lock()).await;
    }

    async fn take_step(&self, step: &Step, threshold: Probability) {
        let (item, start) = (self.gate.item(step.item), self.machine.now());
        let Speed { class, latency } = self.gate.filesystem.speed;
        let Some(OpenFile { file, size, watch }) = self.open(item, threshold).await else {
            return;
        };
        self.machine.report().asked_for.push((item.file, watch));
        if self.machine.now() - start >= latency.max(Speed::FAST_BELOW) {
            self.slow_opens.fetch_add(1, Relaxed);
        }
        let wanted = order::join(class, &item.adapt(step.pages_above(threshold), size));
        let missing = self.claim(self.machine.missing(&file, &wanted));
        if missing.is_empty() {
            return;
        }
        let extents = self.machine.extents(&file, missing.span());
        self.gate.files.keep(step.item, Arc::new(file));
        let extents = elevator::place(&missing, &extents, Bytes(step.item as u64)).into_iter();
        let request = |extent: Extent| Request {
            item: step.item,
            extent,
            rank: item.first_use(extent.pages),
        };
        let mut stretch = self.machine.lock(&self.stretch).await;
        stretch.add(extents.map(request).collect());
        if stretch.is_full(self.gate.filesystem.files_per_stretch) {
            self.read_stretch(stretch).await;
        }
    }

    async fn read_stretch(&self, mut stretch: MutexGuard<'_, Stretch>) {
        // Before the stretch is released, so that the next cannot overtake it.
        let mut batches = self.machine.lock(&self.batches).await;
        let requests = stretch.take();
        drop(stretch);
        for same_file in requests.chunk_by(|a, b| a.item == b.item) {
            if self.gate.permit().await.is_none() {
                return;
            }
            for read in self.reads_for(same_file).await {
                batches.add(read, self.gate.filesystem.largest_request).await;
            }
        }
        batches.submit().await;
        requests.iter().for_each(|request| self.gate.files.close(request.item));
    }

    /// What is still missing of `requests`, which are for one file. The program may have read some
    /// of it for itself meanwhile.
    async fn reads_for(&self, requests: &[Request]) -> Vec<Read> {
        let (index, mut reads) = (requests[0].item, Vec::new());
        let Some(file) = self.gate.file(Some(index)).await else { return reads };
        for &Request { extent: Extent { pages, position }, .. } in requests {
            let whole = Read { file: (), item: Some(index), pages, position };
            let missing = self.machine.missing(&file, &pages.into());
            reads.extend(missing.ranges().iter().map(|&pages| whole.part(pages)));
        }
        reads
    }

    fn is_still_wanted(&self, step: &Step, threshold: Probability) -> bool {
        let chance = self.gate.item(step.item).chance;
        if chance <= threshold || step.ranges.iter().any(|range| range.chance <= threshold) {
            self.gate.note_busy();
        }
        chance > threshold
    }

    async fn open(&self, item: &Item, threshold: Probability) -> Option<OpenFile<M::File>> {
        let opened = self.machine.open(self.gate.medium, item).await;
        if self.job.policy.is_dry_run && matches!(opened, Err(Unopened::NameNotCached)) {
            let pages = self.claim(item.pages_above(threshold));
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
}
