//! A job in progress: what it may reach, and the report that it fills in.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once, OnceLock};

use parking_lot::{Mutex, MutexGuard};

use super::control::JobControl;
use super::device::Devices;
use super::leases::{Leased, Leases};
use super::memory::MemoryMeter;
use super::monitor::Monitor;
use super::retention::Retention;
use super::servers::Servers;
use super::view::{Opened, Reach, Unopened, View};
use crate::plan::{Holdback, Job, JobReport};
use crate::predict::{Item, Kind};
use crate::sys::clock;
use crate::sys::mounts::{Mount, Storage};
use crate::types::{Bytes, FileId, FileName, PageRange};

/// A launch that lacks less than this is as good as warm.
const COLD_FROM: Bytes = Bytes::kib(256);

/// What outlasts a job.
pub struct Shared {
    pub monitor: Box<dyn Monitor>,
    pub devices: Devices,
    pub memory: MemoryMeter,
    pub leases: Leases,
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
    pub control: &'a JobControl,
    pub host: View,
    private: OnceLock<Option<View>>,
    report: Mutex<JobReport>,
    fetched_bytes: AtomicU64,
    announced: Once,
    on_reading: &'a (dyn Fn() + Sync),
}

impl<'a> Task<'a> {
    pub fn new(
        job: &'a Job,
        shared: &'a Shared,
        control: &'a JobControl,
        host: View,
        on_reading: &'a (dyn Fn() + Sync),
    ) -> Self {
        Self {
            job,
            shared,
            control,
            host,
            private: OnceLock::new(),
            report: Mutex::default(),
            fetched_bytes: AtomicU64::new(0),
            announced: Once::new(),
            on_reading,
        }
    }

    pub fn goes_on(&self) -> bool {
        !self.control.is_cancelled()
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
        let (view, mount) = self.locate(item).ok_or(Unopened::Unavailable)?;
        let opened = view.open(&item.name, mount, reach, leased)?;
        self.shared.monitor.watch_inode(opened.inode);
        Ok(opened)
    }

    /// `None` for a private name once its process has gone.
    pub fn view_of(&self, name: &FileName) -> Option<&View> {
        if !name.is_private() {
            return Some(&self.host);
        }
        self.private.get_or_init(|| View::of_process(self.job.process?).ok()).as_ref()
    }

    /// Where `item` is, if that is somewhere to read from.
    pub fn locate(&self, item: &Item) -> Option<(&View, &Arc<Mount>)> {
        let view = self.view_of(&item.name)?;
        let mount = view.mounts.holding(&item.name.bytes)?;
        let filter = &self.job.policy.filter;
        let is_readable = match mount.storage {
            Storage::Local => true,
            Storage::Remote => {
                item.kind == Kind::File
                    && !item.name.is_private()
                    && filter.allows_remote_filesystem(&mount.fs_type)
            }
            Storage::None => false,
        };
        (is_readable && filter.allows_path(&item.name.bytes)).then_some((view, mount))
    }
}
