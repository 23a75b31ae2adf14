//! Issues a queue's requests at the pace that [`crate::plan::pace`] allows.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;

use super::device::Device;
use super::leases::Leased;
use super::task::Task;
use crate::plan::pace::{self, Await, Depth, RECHECK, Verdict};
use crate::plan::{Holdback, Speed, memory};
use crate::sys::io_limits::{self, IoLimit};
use crate::sys::page_cache::PageCache;
use crate::sys::pseudo_file::root;
use crate::types::{Bytes, PageRange, Probability};

/// What the next requests must keep to.
#[derive(Clone)]
pub struct Limits {
    pub threshold: Probability,
    pub leased: Leased,
}

/// The job was cancelled, or has noted why it holds back.
#[derive(Clone, Copy)]
pub struct Stopped;

pub struct Throttle<'a> {
    task: &'a Task<'a>,
    device: &'a Device,
    speed: Speed,
    latest: Mutex<Option<(Instant, Result<Limits, Stopped>)>>,
    depth: Mutex<Depth>,
    /// The last request of the last full batch.
    last_batch: Mutex<Option<(PageCache, PageRange, Instant)>>,
    io_limits: Vec<IoLimit>,
}

impl<'a> Throttle<'a> {
    pub fn new(task: &'a Task<'a>, device: &'a Device, speed: Speed, depth: Depth) -> Self {
        let limited = task.job.process.zip(device.number());
        // The process may have exited.
        let io_limits = limited.and_then(|(pid, disk)| io_limits::read(root(), pid, disk).ok());
        Self {
            io_limits: io_limits.unwrap_or_default(),
            task,
            device,
            speed,
            latest: Mutex::default(),
            depth: Mutex::new(depth),
            last_batch: Mutex::default(),
        }
    }

    pub fn limits(&self) -> Result<Limits, Stopped> {
        let mut latest = self.latest.lock();
        if !self.task.goes_on() {
            return Err(Stopped);
        }
        // Memory was looked at for the plan, a moment before the first request.
        let looks_at_memory = latest.is_some();
        latest.take_if(|(then, limits)| limits.is_ok() && then.elapsed() > RECHECK);
        let (_, limits) = latest.get_or_insert_with(|| {
            let limits = self.await_turn(looks_at_memory);
            (Instant::now(), limits)
        });
        limits.clone()
    }

    fn await_turn(&self, looks_at_memory: bool) -> Result<Limits, Stopped> {
        let task = self.task;
        if looks_at_memory
            && memory::room_for(task.job, &task.shared.memory.machine()) == Bytes::ZERO
        {
            task.hold_back(Holdback::Memory);
            return Err(Stopped);
        }
        let start = Instant::now();
        loop {
            match pace::verdict(task.job, self.utilisation(), start.elapsed()) {
                Verdict::GoOn(threshold) => {
                    return Ok(Limits { threshold, leased: task.shared.leased() });
                }
                Verdict::Wait if task.goes_on() => std::thread::sleep(RECHECK),
                Verdict::Wait | Verdict::Stop => {
                    self.note_busy();
                    return Err(Stopped);
                }
            }
        }
    }

    fn utilisation(&self) -> Probability {
        let shared = self.task.shared;
        if self.task.job.kind.is_idle() && shared.cold_launches.load(Relaxed) > 0 {
            return Probability::CERTAIN;
        }
        self.device.utilisation(self.speed, &*shared.monitor)
    }

    /// Says that others' load has cost the plan something.
    pub fn note_busy(&self) {
        self.task.hold_back(Holdback::Busy(self.device.name.clone()));
    }

    /// Requests `pages` in pieces of at most `device_limit`. Returns the part that was requested.
    pub fn request(&self, file: &PageCache, pages: PageRange, device_limit: Bytes) -> PageRange {
        let largest = self.depth.lock().largest_request(device_limit);
        let mut end = pages.start;
        for piece in
            pages.pieces(largest).take_while(|piece| self.await_quota(piece.bytes()).is_ok())
        {
            end = piece.end;
            self.task.note_reading();
            if self.task.job.policy.is_dry_run {
                continue;
            }
            file.request(piece);
            let awaited = self.depth.lock().after_request(piece.bytes());
            match awaited {
                Await::Nothing => {}
                Await::ThisRequest => file.wait_for(piece),
                Await::PreviousBatch => self.end_batch(file, piece),
            }
        }
        PageRange::new(pages.start, end)
    }

    fn await_quota(&self, size: Bytes) -> Result<Limits, Stopped> {
        if let Some(disk) = self.device.number().filter(|_| !self.io_limits.is_empty()) {
            let turn = self.task.shared.quotas.reserve(&self.io_limits, disk, size);
            while self.task.goes_on()
                && let Some(left) = turn.checked_duration_since(Instant::now())
            {
                std::thread::sleep(left.min(RECHECK));
            }
        }
        self.limits()
    }

    /// Other threads wait for the lock meanwhile.
    fn end_batch(&self, file: &PageCache, last: PageRange) {
        // Without a descriptor to spare, this batch runs on into the next.
        let Ok(held) = file.try_clone() else { return };
        let mut last_batch = self.last_batch.lock();
        if let Some((file, pages, began)) = last_batch.take() {
            file.wait_for(pages);
            self.depth.lock().note_batch(began.elapsed());
        }
        *last_batch = Some((held, last, Instant::now()));
    }
}
