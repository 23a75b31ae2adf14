//! Looks at a job's files and devices, for [`crate::plan`] to judge.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::device::Device;
use super::lending;
use super::limits::Limits;
use super::submitter::Submitter;
use super::task::Task;
use super::volume::Volume;
use crate::plan::{Conditions, Filesystem, Gauges, Machine, MemoryState, Read, Speed, cold};
use crate::predict::Item;
use crate::sys::io_limits::IoLimit;
use crate::sys::mounts::{Mount, Storage};
use crate::sys::numa::Placement;
use crate::sys::page_cache::PageCache;
use crate::sys::power;
use crate::sys::pseudo_file::root;
use crate::types::{Bytes, DeviceClass, Probability, Reach};

/// The means to read from one of the filesystems of some [`Conditions`].
pub struct Medium {
    pub mount: Arc<Mount>,
    pub device: Arc<Device>,
    pub volume: Option<Volume>,
    pub speed: Speed,
    pub submitter: Mutex<Submitter>,
    /// A read that the probes could not follow has failed.
    pub has_failed_unfollowed: AtomicBool,
}

impl Medium {
    /// Those of a program's `limits` that are for this disk.
    pub fn io_limits<'a>(&self, limits: &'a Limits) -> impl Iterator<Item = &'a IoLimit> {
        limits.io.iter().filter(|limit| self.device.numbers().contains(&limit.disk))
    }
}

impl Gauges for Task {
    fn conditions(&self) -> (Conditions, Vec<Medium>) {
        self.reading.get_or_init(|| self.shared.memory.begin_reading(&self.job.control));
        conditions(self)
    }

    fn memory(&self) -> MemoryState {
        self.shared.memory.machine()
    }

    fn load(&self, medium: &Medium) -> Probability {
        medium.device.utilisation(medium.speed, &*self.shared.monitor)
    }

    fn join_readers(&self, medium: &Medium) -> impl Sized {
        self.shared.readers.join(&self.job, &medium.mount, &medium.device)
    }

    fn has_urgent_reader(&self, medium: &Medium) -> bool {
        self.shared.readers.has_urgent_on(&medium.device)
    }

    fn reserve_quota(&self, medium: &Medium, size: Bytes) -> Duration {
        self.shared.quotas.reserve(medium.io_limits(&self.limits.current(&self.job)), size)
    }

    fn charge(&self, read: &Read<Arc<PageCache>>, receipt: Self::Receipt) -> bool {
        lending::charge(self, read, receipt)
    }
}

fn conditions(task: &Task) -> (Conditions, Vec<Medium>) {
    let job = &task.job;
    let mut places = vec![None; job.forecast.items().len()];
    let mut mounts: Vec<(&Arc<Mount>, Vec<&Item>)> = Vec::new();
    for (index, item) in job.likely_items() {
        let Ok(mount) = task.places.mount_of(item) else { continue };
        let known = mounts.iter().position(|(known, _)| known.device == mount.device);
        let place = known.unwrap_or_else(|| {
            mounts.push((mount, Vec::new()));
            mounts.len() - 1
        });
        mounts[place].1.push(item);
        places[index] = Some(place);
    }
    let placed = job.owner.process.filter(|_| task.shared.has_several_nodes);
    placed.and_then(|pid| Placement::of(root(), pid)).iter().for_each(Placement::adopt);
    let (mut memory, limits) = (task.shared.memory.machine(), task.limits.current(job));
    // If the machine's own memory cannot be read, there is to be no pool and so no room.
    if !memory.pools.is_empty() {
        memory.pools.extend(&limits.pools);
    }
    task.report().memory_limit = limits.memory.iter().map(|limit| limit.total).min();
    let is_on_battery = job.manner.always_yields() && power::is_on_battery(root());
    let (filesystems, media) =
        mounts.iter().map(|(mount, items)| filesystem(task, mount, items)).unzip();
    (Conditions { memory, is_on_battery, filesystems, places }, media)
}

fn filesystem(task: &Task, mount: &Arc<Mount>, items: &[&Item]) -> (Filesystem, Medium) {
    let (job, shared) = (&task.job, &task.shared);
    let config = &job.policy.config;
    let device = shared.devices.under(mount, &task.places.host.mounts);
    let is_remote = mount.storage == Storage::Remote;
    let may_be_asleep =
        job.manner.always_yields() && device.may_be_asleep(&config.devices, &*shared.monitor);
    let is_hung = shared.readers.is_hung(&device);
    let _reader = shared.readers.join(job, mount, &device);
    let may_touch = !is_remote && !may_be_asleep && !is_hung && !job.policy.is_dry_run;
    let has_cold_names =
        may_touch && cold::has_cold_names(task, items, |item| task.places.is_cold(&item.name));
    let may_sweep = has_cold_names && config.prefetch.metadata_sweep && job.manner.reads_names;
    let stored = task.places.host.mounts.storing(mount);
    let volume = if may_sweep { open_volume(task, &device, stored) } else { None };
    let speed = if may_touch {
        let files = items
            .iter()
            .filter(|item| !item.ranges.is_empty())
            .filter_map(|item| task.open_file(item, Reach::Device).ok().map(|opened| opened.cache));
        device.speed(&config.devices, files)
    } else {
        device.known_speed(&config.devices).unwrap_or(Speed::typical(DeviceClass::Limited))
    };
    let filesystem = Filesystem {
        fs_type: mount.fs_type.clone(),
        disk: device.name.clone(),
        speed,
        largest_request: device.largest_request_on(stored),
        files_per_stretch: shared.files_per_stretch,
        is_remote,
        may_be_asleep,
        is_hung,
        keeps_pages: shared.retention.keeps_pages(mount.device),
        has_cold_names,
        volume: volume.as_ref().map(Volume::id),
    };
    let (mount, (submitter, has_failed_unfollowed)) = (Arc::clone(mount), Default::default());
    (filesystem, Medium { mount, device, volume, speed, submitter, has_failed_unfollowed })
}

/// If the block device cannot be opened, look-ups read the metadata, and the daemon's health says so.
fn open_volume(task: &Task, device: &Device, mount: &Mount) -> Option<Volume> {
    let volume = Volume::open(task, device, mount);
    let mut refused = task.shared.refused_sweeps.lock();
    match &volume {
        Ok(_) => drop(refused.remove(&device.name)),
        Err(error) => {
            if refused.insert(device.name.clone(), error.kind()).is_none() {
                tracing::warn!("cannot sweep the metadata on {}: {error}", device.name);
            }
        }
    }
    volume.ok().flatten()
}
