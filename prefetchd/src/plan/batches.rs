//! Hands a queue's reads to the kernel, as far ahead of the device as [`Depth`] allows.

use std::mem::take;
use std::sync::Arc;

use super::gate::Gate;
use super::pace::{Await, Depth, RECHECK};
use super::{Arrival, Holdback, Machine, Milestone, Queue, READS_PER_SUBMISSION, Read, Room};
use crate::types::{Bytes, PageRange, PageSet, PoolOwner, Timestamp};

pub struct Batches<'a, M: Machine> {
    gate: &'a Gate<'a, M>,
    depth: Depth,
    activates: bool,
    unsubmitted: Vec<Read>,
    /// What has been submitted of the present batch.
    present: Vec<Read<M::Receipt>>,
    /// The batch before, and when the present one began.
    previous: Option<(Vec<Read<M::Receipt>>, Timestamp)>,
    /// Reads that were still in flight when the last of their batch had arrived.
    overtaken: Vec<Read<M::Receipt>>,
    latest: Option<Read<M::Receipt>>,
    /// Where the latest read ends on the device.
    end: Bytes,
    /// The pages of the device that a rolling job wants, and that its owner's limit has no room for.
    refused: PageSet,
}

impl<'a, M: Machine> Batches<'a, M> {
    pub fn new(gate: &'a Gate<'a, M>, queue: &Queue) -> Self {
        let (job, class) = (gate.machine.job(), gate.filesystem.speed.class);
        Self {
            gate,
            depth: Depth::new(job.manner, job.most_bytes(), class).resumed_at(job.batch),
            activates: queue.activates,
            unsubmitted: Vec::new(),
            present: Vec::new(),
            previous: None,
            overtaken: Vec::new(),
            latest: None,
            end: Bytes::ZERO,
            refused: PageSet::default(),
        }
    }

    /// Adds `read` in pieces of at most `device_limit`, unless the queue has stopped.
    pub async fn add(&mut self, read: Read, device_limit: Bytes) {
        let largest = self.depth.largest_request(device_limit);
        for pages in read.pages.pieces(largest) {
            self.await_quota(pages.bytes()).await;
            if self.gate.permit().await.is_none() {
                return self.unsubmitted.clear();
            }
            let control = &self.gate.machine.job().control;
            if read.item.is_some_and(|item| control.has_left(self.gate.item(item).file)) {
                return;
            }
            let piece = read.part(pages);
            let awaited = self.depth.after_read(pages.bytes(), piece.position == self.end);
            self.end = piece.position + pages.bytes();
            self.unsubmitted.push(piece);
            match awaited {
                Await::Nothing if self.unsubmitted.len() < READS_PER_SUBMISSION => {}
                Await::Nothing | Await::Submission => self.submit().await,
                Await::PreviousBatch => self.end_batch().await,
                Await::ThisBatch => self.drain().await,
            }
        }
    }

    async fn await_quota(&mut self, size: Bytes) {
        let Gate { machine, medium, .. } = *self.gate;
        let wait = machine.reserve_quota(medium, size);
        if wait.is_zero() {
            return;
        }
        let turn = machine.now() + wait;
        // These have had their turn.
        self.submit().await;
        while machine.now() < turn && machine.job().control.goes_on() {
            self.gate.sleep((turn - machine.now()).min(RECHECK)).await;
        }
    }

    pub async fn submit(&mut self) {
        let Gate { machine, medium, .. } = *self.gate;
        let reads = take(&mut self.unsubmitted);
        if reads.is_empty() || !machine.job().control.goes_on() {
            return;
        }
        machine.report().first_read.get_or_insert_with(|| machine.now());
        if machine.job().policy.is_dry_run {
            return reads.iter().for_each(|read| self.count(read));
        }
        let mut requests = Vec::new();
        for same_file in reads.chunk_by(|a, b| a.item == b.item) {
            let Some(file) = self.gate.file(same_file[0].item).await else { continue };
            let receipt = machine.receipt(medium, &file);
            for read in same_file {
                let request = read.with(Arc::clone(&file));
                if machine.charge(&request, receipt) {
                    self.count(read);
                    self.present.push(read.with(receipt));
                    requests.push(request);
                } else {
                    self.refuse(read);
                }
            }
        }
        machine.request(medium, &requests).await;
        self.latest = self.present.last().copied().or(self.latest);
    }

    fn count(&self, read: &Read) {
        let machine = self.gate.machine;
        match read.item {
            Some(item) => machine.note_fetched(self.gate.item(item).file, read.pages),
            None => machine.report().metadata += read.pages.bytes(),
        }
    }

    fn refuse(&mut self, read: &Read) {
        if self.gate.machine.job().manner.room == Room::Rolling {
            self.refused.insert(PageRange::covering(read.position, read.pages.bytes()));
        } else {
            self.gate.stop(Holdback::Memory(PoolOwner::Program));
        }
    }

    async fn end_batch(&mut self) {
        let machine = self.gate.machine;
        self.submit().await;
        if let Some((batch, began)) = self.previous.take() {
            self.await_batch(batch).await;
            self.depth.note_batch(machine.now() - began);
        }
        let batch = take(&mut self.present);
        self.previous = (!batch.is_empty()).then(|| (batch, machine.now()));
    }

    /// Waits for the last read that was added.
    async fn drain(&mut self) {
        self.submit().await;
        let reads = self.take_outstanding();
        self.await_batch(reads).await;
    }

    fn take_outstanding(&mut self) -> Vec<Read<M::Receipt>> {
        let mut reads = self.previous.take().map(|(batch, _)| batch).unwrap_or_default();
        reads.append(&mut self.present);
        reads
    }

    async fn await_batch(&mut self, batch: Vec<Read<M::Receipt>>) {
        if let Some(last) = batch.last() {
            self.gate.wait_for(last).await;
        }
        let arrived = self.take_arrived(batch);
        for read in arrived.iter().filter(|read| self.activates && read.item.is_some()) {
            self.activate(read.with(())).await;
        }
    }

    /// Of `batch` and the reads that were overtaken. One that has failed ends the queue, since more
    /// would only keep a failing disk from its programs.
    fn take_arrived(&mut self, batch: Vec<Read<M::Receipt>>) -> Vec<Read<M::Receipt>> {
        let Gate { machine, medium, filesystem, .. } = *self.gate;
        let mut arrived = Vec::new();
        for read in take(&mut self.overtaken).into_iter().chain(batch) {
            match machine.arrival(medium, &read) {
                Arrival::Pending => self.overtaken.push(read),
                Arrival::Arrived => arrived.push(read),
                Arrival::Failed => {
                    let file = read.item.map(|item| self.gate.item(item).file);
                    machine.report().retract(file, read.pages);
                    self.gate.stop(Holdback::Failing(filesystem.disk.clone()));
                }
            }
        }
        arrived
    }

    async fn activate(&self, read: Read) {
        let Gate { machine, medium, filesystem, .. } = *self.gate;
        let Some(file) = self.gate.file(read.item).await else { return };
        let lost = machine.missing(&file, &read.pages.into());
        lost.missing(read.pages).for_each(|pages| machine.activate(&file, pages));
        // Reclaim can take pages before they are activated. Faults would bring them back singly.
        for pages in lost.ranges().iter().flat_map(|it| it.pieces(filesystem.largest_request)) {
            machine.request(medium, &[read.part(pages).with(Arc::clone(&file))]).await;
        }
    }

    /// Waits for every read, and checks that the filesystem kept the last.
    pub async fn finish(mut self) {
        let Gate { machine, medium, .. } = *self.gate;
        if !self.refused.is_empty()
            && !self.gate.files.closed_during(async { machine.touch(medium, &self.refused) }).await
        {
            machine.report().hold_back(Holdback::Memory(PoolOwner::Program));
        }
        let Some(latest) = self.latest else { return };
        machine.report().batch = self.depth.batch();
        if !machine.job().control.goes_on() {
            let outstanding = self.take_outstanding();
            return drop(self.take_arrived(outstanding));
        }
        if !self.gate.is_stopped() {
            machine.tell(Milestone::Requested);
        }
        self.drain().await;
        while !self.overtaken.is_empty() && machine.job().control.goes_on() {
            let overtaken = take(&mut self.overtaken);
            self.await_batch(overtaken).await;
        }
        if latest.item.is_some() && !self.gate.is_stopped() {
            machine.check_kept(medium, &latest);
        }
    }
}
