//! A job in progress: what it may reach, and the report that it fills in.

use std::collections::BTreeMap;
use std::io;
use std::sync::Once;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};

use super::device::Devices;
use super::leases::{Leased, Leases};
use super::links;
use super::memory::MemoryMeter;
use super::monitor::Monitor;
use super::places::Places;
use super::quotas::Quotas;
use super::retention::Retention;
use super::servers::Servers;
use super::view::{Opened, Reach, Unopened};
use crate::plan::{Holdback, Job, JobReport};
use crate::predict::Item;
use crate::sys::clock;
use crate::types::{Bytes, FileId, PageRange, Probability};

/// A launch that lacks less than this is as good as warm.
const COLD_FROM: Bytes = Bytes::kib(256);

/// What outlasts a job.
pub struct Shared {
    pub monitor: Box<dyn Monitor>,
    pub devices: Devices,
    pub memory: MemoryMeter,
    pub leases: Leases,
    pub quotas: Quotas,
    pub retention: Retention,
    pub servers: Servers,
    /// The disks whose metadata could not be read when that was last tried.
    pub refused_sweeps: Mutex<BTreeMap<String, io::ErrorKind>>,
    /// Launches that are being read for. Anticipation gives way to them.
    pub cold_launches: AtomicUsize,
}

impl Shared {
    pub fn leased(&self) -> Leased {
        self.leases.current(&*self.monitor)
    }
}

pub struct Task<'a> {
    pub job: &'a Job,
    pub shared: &'a Shared,
    pub places: Places,
    links_checked: Once,
    report: Mutex<JobReport>,
    fetched_bytes: AtomicU64,
    announced: Once,
    on_reading: &'a (dyn Fn() + Sync),
}

impl<'a> Task<'a> {
    pub fn new(
        job: &'a Job,
        shared: &'a Shared,
        places: Places,
        on_reading: &'a (dyn Fn() + Sync),
    ) -> Self {
        Self {
            job,
            shared,
            places,
            links_checked: Once::new(),
            report: Mutex::default(),
            fetched_bytes: AtomicU64::new(0),
            announced: Once::new(),
            on_reading,
        }
    }

    pub fn goes_on(&self) -> bool {
        !self.job.control.is_cancelled()
    }

    pub fn item(&self, index: usize) -> &'a Item {
        &self.job.forecast.items()[index]
    }

    pub fn report(&self) -> MutexGuard<'_, JobReport> {
        self.report.lock()
    }

    pub fn into_report(self) -> JobReport {
        self.report.into_inner()
    }

    pub fn hold_back(&self, reason: Holdback) {
        self.report().hold_back(reason);
    }

    pub fn note_reading(&self) {
        self.report().first_read.get_or_insert_with(clock::now);
    }

    pub fn note_fetched(&self, file: FileId, pages: PageRange) {
        self.report().fetched.entry(file).or_default().insert(pages);
        if self.fetched_bytes.fetch_add(pages.bytes().0, Relaxed) + pages.bytes().0 >= COLD_FROM.0 {
            self.announce();
        }
    }

    /// Tells the engine that the job's launch is cold.
    pub fn announce(&self) {
        self.announced.call_once(self.on_reading);
    }

    /// From now on, evictions from the file are reported.
    pub fn open(&self, item: &Item, reach: Reach, leased: &Leased) -> Result<Opened, Unopened> {
        let opened = self.places.open(item, reach, leased)?;
        self.shared.monitor.watch_inode(opened.inode);
        Ok(opened)
    }

    /// Stops the job if a symlink that `least_share` of it is reached through leads elsewhere now.
    /// Only the first call looks, and the others wait for it.
    pub fn check_links(&self, least_share: Probability, reach: Reach) {
        self.links_checked.call_once(|| {
            let moves = links::moves(self.job, &self.places, least_share, reach);
            if !moves.is_empty() {
                self.report().moves = moves;
                self.job.control.cancel();
            }
        });
    }
}
