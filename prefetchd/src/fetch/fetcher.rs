//! Starts jobs, and answers questions about devices.

use std::sync::{Arc, mpsc};
use std::{io, thread};

use super::limits::OwnerLimits;
use super::monitor::Monitor;
use super::places::Places;
use super::shared::Shared;
use super::siblings;
use super::task::Task;
use crate::config::Config;
use crate::plan::{self, Job, JobReport, Milestone, Speed};
use crate::predict::Item;
use crate::sys::mounts::Mounts;
use crate::sys::page_cache::PageCache;
use crate::sys::view::View;
use crate::sys::{io_priority, threads};
use crate::types::{DeviceNumber, Probability, Reach};

pub struct DeviceState {
    pub name: String,
    pub speed: Speed,
    /// By others.
    pub utilisation: Probability,
}

#[derive(Clone)]
pub struct Fetcher(Arc<Shared>);

impl Fetcher {
    pub fn new(monitor: impl Monitor + 'static) -> Self {
        Self(Arc::new(Shared::new(Box::new(monitor))))
    }

    /// Reads /proc/locks, which is slow, before any launch waits for it. Call it once the probes
    /// are live.
    pub fn read_leases(&self) {
        self.0.leased();
    }

    /// Performs `job` on a thread of its own, which calls `tell` on the way, and `done` at
    /// the end. The job's process is numbered as in this one's /proc.
    pub fn start(
        &self,
        job: Job,
        mounts: Arc<Mounts>,
        tell: impl Fn(Milestone) + Send + Sync + 'static,
        done: impl FnOnce(JobReport) + Send + 'static,
    ) -> io::Result<()> {
        let mut task = Task::new(job, Arc::clone(&self.0), View::own(mounts)?, Box::new(tell));
        let work = move || {
            io_priority::lower_to(OwnerLimits::priority(&task.job));
            task.claim_own_files();
            if !task.job.siblings_of.is_empty() {
                task.job.forecast = siblings::forecast(&task);
            }
            let report = threads::complete(plan::perform(&task));
            // Its descriptors would keep a filesystem from being unmounted.
            drop(task);
            done(report);
        };
        thread::Builder::new().name("fetch".to_owned()).spawn(work).map(drop)
    }

    /// The same, for a caller that waits for the report.
    pub fn perform(&self, job: Job, mounts: Arc<Mounts>) -> io::Result<JobReport> {
        let (sender, reports) = mpsc::channel();
        self.start(job, mounts, drop, move |report| drop(sender.send(report)))?;
        reports.recv().map_err(io::Error::other)
    }

    /// Each device whose speed is known.
    pub fn devices(&self, config: &Config) -> Vec<DeviceState> {
        let devices = self.0.devices.all().into_iter().filter_map(|device| {
            let speed = device.known_speed(&config.devices)?;
            let utilisation = device.utilisation(speed, &*self.0.monitor);
            Some(DeviceState { name: device.name.clone(), speed, utilisation })
        });
        devices.collect()
    }

    /// The disks whose metadata cannot be swept, and why.
    pub fn refused_sweeps(&self) -> Vec<(String, io::ErrorKind)> {
        self.0.refused_sweeps.lock().clone().into_iter().collect()
    }

    /// The UUID of the filesystem on `device`, if it is an ext4 that can be swept.
    pub fn volume_on(&self, device: DeviceNumber, mounts: &Mounts) -> Option<[u8; 16]> {
        let mount = mounts.on(device).next()?;
        Some(self.0.devices.under(mount, mounts).ext4(mount).ok()??.uuid)
    }

    /// Opens, one at a time, each local file of the job's forecast whose name is cached.
    pub fn open_each(
        &self,
        job: &Job,
        mounts: Arc<Mounts>,
        mut take: impl FnMut(&Item, PageCache),
    ) -> io::Result<()> {
        let places = Places::new(job, View::own(mounts)?);
        let leased = self.0.leased();
        for item in job.forecast.items() {
            if let Ok(file) = places.open(item, Reach::CachedOnly, &leased) {
                take(item, file.cache);
            }
        }
        Ok(())
    }
}
