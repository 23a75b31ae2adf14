//! Asks the *fit* and *pace* gates again and again while a queue is read.
//! Every wait of a queue goes through here, so that none holds a file.

#![expect(clippy::await_holding_lock, reason = "a thread that waits makes the others wait too")]

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::open_files::OpenFiles;
use super::pace::{self, RECHECK, Verdict};
use super::{Filesystem, Holdback, Machine, Read, fit};
use crate::predict::Item;
use crate::types::{Bytes, Probability, Timestamp};

pub struct Gate<'a, M: Machine> {
    pub machine: &'a M,
    pub medium: &'a M::Medium,
    pub filesystem: &'a Filesystem,
    pub files: OpenFiles<M::File>,
    is_stopped: AtomicBool,
    /// When the load and the memory were last looked at, and the threshold, unless that stopped
    /// the queue.
    latest: Mutex<Option<(Timestamp, Option<Probability>)>>,
}

impl<'a, M: Machine> Gate<'a, M> {
    pub fn new(machine: &'a M, medium: &'a M::Medium, filesystem: &'a Filesystem) -> Self {
        // One stretch is gathered while the one before is read.
        let files = OpenFiles::new(filesystem.files_per_stretch.saturating_mul(2));
        let (is_stopped, latest) = Default::default();
        Self { machine, medium, filesystem, files, is_stopped, latest }
    }

    pub fn item(&self, index: usize) -> &'a Item {
        &self.machine.job().forecast.items()[index]
    }

    /// The file of an item, opened again if need be, or else the block device.
    pub async fn file(&self, item: Option<usize>) -> Option<Arc<M::File>> {
        let Some(index) = item else { return Some(M::block_device(self.medium)?.0) };
        if let Some(file) = self.files.get(index) {
            return Some(file);
        }
        let opened = self.machine.open(self.medium, self.item(index)).await;
        let file = Arc::new(opened.ok()?.file);
        self.files.keep(index, Arc::clone(&file));
        Some(file)
    }

    pub async fn sleep(&self, time: Duration) {
        self.files.closed_during(self.machine.sleep(time)).await;
    }

    pub async fn wait_for(&self, read: &Read<M::Receipt>) {
        if !self.machine.has_arrived(read) {
            self.files.closed_during(self.machine.wait_for(self.medium, read)).await;
        }
    }

    pub fn stop(&self, reason: Holdback) {
        self.is_stopped.store(true, Relaxed);
        self.machine.report().hold_back(reason);
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }

    /// The threshold that the next requests must keep to. `None` if the job was cancelled, or has
    /// noted why it holds back.
    pub async fn permit(&self) -> Option<Probability> {
        let mut latest = self.machine.lock(&self.latest).await;
        match &*latest {
            _ if !self.machine.job().control.goes_on() || self.is_stopped() => return None,
            Some((then, permit)) if permit.is_none() || self.machine.now() - *then <= RECHECK => {
                return *permit;
            }
            _ => {}
        }
        // Memory was looked at for the plan, a moment before the first request.
        let permit = self.await_turn(latest.is_some()).await;
        latest.insert((self.machine.now(), permit)).1
    }

    async fn await_turn(&self, looks_at_memory: bool) -> Option<Probability> {
        let (machine, job) = (self.machine, self.machine.job());
        if looks_at_memory && let (Bytes::ZERO, owner) = fit::room_for(job, &machine.memory()) {
            machine.report().hold_back(Holdback::Memory(owner));
            return None;
        }
        let start = machine.now();
        loop {
            let gives_way = job.manner.is_idle() && machine.has_urgent_reader(self.medium);
            let load = if gives_way { Probability::CERTAIN } else { machine.load(self.medium) };
            match pace::verdict(job, load, machine.now() - start) {
                Verdict::GoOn(threshold) => return Some(threshold),
                Verdict::Wait if job.control.goes_on() => self.sleep(RECHECK).await,
                Verdict::Wait | Verdict::Stop => break,
            }
        }
        self.note_busy();
        None
    }

    /// Says that others' load has cost the plan something.
    pub fn note_busy(&self) {
        self.machine.report().hold_back(Holdback::Busy(self.filesystem.disk.clone()));
    }
}
