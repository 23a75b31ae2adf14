//! Holds a queue back while its job is cancelled, memory is short or others load the device.

#![expect(clippy::await_holding_lock, reason = "a thread that waits makes the others wait too")]

use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::pace::{self, RECHECK, Verdict};
use super::{Filesystem, Holdback, Machine, memory};
use crate::types::{Bytes, Probability, Timestamp};

/// The threshold that the next requests must keep to, and the files that must not be opened.
pub type Limits<M> = (Probability, <M as Machine>::Leased);

pub struct Gate<'a, M: Machine> {
    pub machine: &'a M,
    pub source: &'a M::Source,
    pub filesystem: &'a Filesystem,
    /// When the load and the memory were last looked at, and the limits, unless that stopped the
    /// queue.
    latest: Mutex<Option<(Timestamp, Option<Limits<M>>)>>,
}

impl<'a, M: Machine> Gate<'a, M> {
    pub fn new(machine: &'a M, source: &'a M::Source, filesystem: &'a Filesystem) -> Self {
        Self { machine, source, filesystem, latest: Mutex::default() }
    }

    /// `None` if the job was cancelled, or has noted why it holds back.
    pub async fn limits(&self) -> Option<Limits<M>> {
        let mut latest = self.machine.lock(&self.latest).await;
        match &*latest {
            _ if !self.machine.job().control.goes_on() => return None,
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
        let (machine, job) = (self.machine, self.machine.job());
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
    pub fn note_busy(&self) {
        self.machine.report().hold_back(Holdback::Busy(self.filesystem.disk.clone()));
    }
}
