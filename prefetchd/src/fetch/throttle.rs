//! Decides, request by request, whether a lane may go on, and at what pace.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::cache::Cached;
use super::device::Device;
use super::job::{Holdback, Urgency};
use super::leases::Leased;
use super::run::Run;
use crate::plan::load::Speed;
use crate::types::{Bytes, PageRange, Probability, Timestamp};

/// How long a reading of the load, the memory and the leases is good for.
const RECHECK: Duration = Duration::from_millis(10);
/// How long a launch's prefetch waits for a busy device before leaving the program to itself.
const PATIENCE: Duration = Duration::from_secs(10);
/// The load above which a device is not idle.
const IDLE_BELOW: Probability = Probability::new(0.05);

/// What may be outstanding when nobody waits for it, and so the most that a real read queues behind.
/// This holds on schedulers that ignore I/O priority too.
const STEP: Bytes = Bytes::kib(512);
/// What a request counts for at least: 125 MB/s over 3000 requests a second, as on a cloud volume.
const LEAST_REQUEST: Bytes = Bytes::kib(40);

/// The conditions under which the next requests are made.
#[derive(Clone)]
pub struct Clearance {
    pub threshold: Probability,
    pub leased: Leased,
}

pub struct Throttle<'a> {
    run: &'a Run<'a>,
    device: &'a Device,
    speed: Speed,
    /// A threshold at or above this leaves nothing worth reading.
    best_chance: Probability,
    /// `Some((_, None))` once the lane has given up.
    latest: Mutex<Option<(Instant, Option<Clearance>)>>,
    batch: Option<Bytes>,
    outstanding: Mutex<Bytes>,
    /// The last request of the last full batch.
    last_batch: Mutex<Option<(Cached, PageRange)>>,
}

impl<'a> Throttle<'a> {
    pub fn new(run: &'a Run<'a>, device: &'a Device, speed: Speed) -> Self {
        let best_chance = run
            .likely_items()
            .take(16)
            .map(|(_, item)| item.chance)
            .fold(Probability::NEVER, Probability::max);
        Self {
            run,
            device,
            speed,
            best_chance,
            latest: Mutex::default(),
            batch: None,
            outstanding: Mutex::default(),
            last_batch: Mutex::default(),
        }
    }

    /// Keeps a launch's requests at most two batches ahead of the device.
    pub fn in_batches(self, batch: Option<Bytes>) -> Self {
        Self { batch, ..self }
    }

    /// `None` means stop.
    pub fn clearance(&self) -> Option<Clearance> {
        let mut latest = self.latest.lock().ok().filter(|_| self.run.goes_on())?;
        let is_first = latest.is_none();
        latest.take_if(|(then, clearance)| clearance.is_some() && then.elapsed() > RECHECK);
        let checked = latest.get_or_insert_with(|| {
            let clearance = self.check(is_first);
            (Instant::now(), clearance)
        });
        checked.1.clone()
    }

    fn check(&self, is_first: bool) -> Option<Clearance> {
        let (run, job) = (self.run, self.run.job);
        // The job has only just looked at memory when its lanes begin.
        if !is_first && run.shared.memory.machine_room(job) == Bytes::ZERO {
            run.hold_back(Holdback::Memory);
            return None;
        }
        let start = Instant::now();
        loop {
            let load = match job.urgency {
                _ if job.owns_the_load => Probability::NEVER,
                Urgency::Idle if run.shared.cold_launches.load(Relaxed) > 0 => Probability::CERTAIN,
                _ => self.device.utilisation(self.speed, &run.shared.gauges),
            };
            let threshold = job.threshold.at(load);
            let is_clear = if job.urgency == Urgency::Idle {
                load < IDLE_BELOW
            } else {
                threshold < self.best_chance
            };
            let gives_up =
                job.urgency != Urgency::Launch || !run.goes_on() || start.elapsed() > PATIENCE;
            if (is_clear && load > job.threshold.floor) || (!is_clear && gives_up) {
                run.hold_back(Holdback::Busy(self.device.name.clone()));
            }
            if is_clear || gives_up {
                return is_clear.then(|| Clearance { threshold, leased: run.leased() });
            }
            std::thread::sleep(RECHECK);
        }
    }

    /// Requests `pages` in pieces of at most `piece`. Returns the part that was requested.
    pub fn request(&self, file: &Cached, pages: PageRange, piece: Bytes) -> PageRange {
        let is_stepped = self.run.job.urgency != Urgency::Launch;
        let mut end = pages.start;
        for piece in pages.pieces(if is_stepped { piece.min(STEP) } else { piece }) {
            if self.clearance().is_none() {
                break;
            }
            end = piece.end;
            self.run.note(|report| {
                report.first_read.get_or_insert_with(Timestamp::now);
            });
            if self.run.job.policy.is_dry_run {
                continue;
            }
            file.request(piece);
            if is_stepped {
                if self.fills(STEP, piece) {
                    file.wait_for(piece);
                }
            } else if self.batch.is_some_and(|batch| self.fills(batch, piece)) {
                self.end_batch(file, piece);
            }
        }
        PageRange::new(pages.start, end)
    }

    /// Whether `request` brings what is outstanding to `limit`, in which case the count starts again.
    fn fills(&self, limit: Bytes, request: PageRange) -> bool {
        let Ok(mut outstanding) = self.outstanding.lock() else { return true };
        *outstanding += request.bytes().max(LEAST_REQUEST);
        *outstanding >= limit && std::mem::take(&mut *outstanding) >= limit
    }

    /// Waits for the batch before this one. Other threads wait for the lock meanwhile.
    fn end_batch(&self, file: &Cached, last: PageRange) -> Option<()> {
        let held = Cached { file: file.file.try_clone().ok()?, ..*file };
        let mut last_batch = self.last_batch.lock().ok()?;
        let (file, pages) = last_batch.replace((held, last))?;
        file.wait_for(pages);
        Some(())
    }
}
