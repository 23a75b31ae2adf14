//! Finds out whether a job has anything to read, and if so under what conditions.

use std::sync::Arc;

use super::device::Device;
use super::leases::Leased;
use super::task::Task;
use super::view::{Reach, Unopened};
use crate::plan::{Conditions, Filesystem, JobKind, Speed, select};
use crate::predict::Item;
use crate::sys::ext4::Volume;
use crate::sys::mounts::{Mount, Storage};
use crate::sys::power;
use crate::sys::pseudo_file::root;
use crate::types::{Bytes, DeviceClass, Probability};

/// Files of a forecast that are looked at to tell whether it is cached, besides the large ones.
const SAMPLED_FILES: usize = 64;
/// With fewer names than this on a cold filesystem, a launch may still be as good as warm.
const COLD_FROM_NAMES: usize = 16;
const ALWAYS_SAMPLED_FROM: Bytes = Bytes::kib(512);

/// A file that is this likely has been in the last launches, so it is news if it has gone.
const STEADY_FROM: Probability = Probability::new(0.9);

/// The means to read from one of the filesystems of some [`Conditions`].
pub struct Source {
    pub mount: Arc<Mount>,
    pub device: Arc<Device>,
    pub volume: Option<Volume>,
    /// The most that one request to a file may ask for.
    pub largest_request: Bytes,
}

/// Looks at a sample of the forecast, without any I/O. A warm launch costs no more than this. It
/// goes on even if the job is cancelled, or a short program would never be found warm.
pub fn is_cold(task: &Task) -> bool {
    let job = task.job;
    let leased = task.shared.leased();
    let stride = (job.forecast.items().len() / (2 * SAMPLED_FILES)).max(1);
    let is_sampled = |&(index, item): &(usize, &Item)| {
        job.kind.looks_at_everything() || index % stride == 0 || item.size >= ALWAYS_SAMPLED_FROM
    };
    job.likely_items().filter(is_sampled).any(|(_, item)| item_is_cold(task, item, &leased))
}

fn item_is_cold(task: &Task, item: &Item, leased: &Leased) -> bool {
    let job = task.job;
    let Some(mount) = task.places.mount_of(item) else { return false };
    let wanted = select::pages_left(item, &job.under_way, job.threshold.floor);
    if mount.storage == Storage::Remote {
        // Even looking at a remote file can hang.
        return !wanted.is_empty();
    }
    if wanted.is_empty() {
        return job.kind != JobKind::Guess && has_cold_name(task, item);
    }
    let opened = task.open(item, Reach::CachedOnly, leased);
    let has_changed = match &opened {
        Ok(opened) => item.stamp.is_some_and(|stamp| stamp != opened.stamp),
        Err(unopened) => *unopened == Unopened::Gone && item.chance > STEADY_FROM,
    };
    task.report().has_changed |= has_changed;
    match opened {
        // Its pages never show, so it goes by its name until the launch is seen to miss.
        Ok(_) if mount.has_own_cache() => job.kind.looks_at_everything(),
        Ok(opened) => opened.cache.lacks_any(&item.adapt(wanted, opened.cache.size)),
        Err(unopened) => unopened == Unopened::NameNotCached,
    }
}

/// The conditions, and a source for each of their filesystems.
pub fn conditions(task: &Task) -> (Conditions, Vec<Source>) {
    let job = task.job;
    let mut places = vec![None; job.forecast.items().len()];
    let mut mounts: Vec<(&Arc<Mount>, Vec<&Item>)> = Vec::new();
    for (index, item) in job.likely_items() {
        let Some(mount) = task.places.mount_of(item) else { continue };
        let known = mounts.iter().position(|(known, _)| known.device == mount.device);
        let place = known.unwrap_or_else(|| {
            mounts.push((mount, Vec::new()));
            mounts.len() - 1
        });
        mounts[place].1.push(item);
        places[index] = Some(place);
    }
    let memory = task.shared.memory.with_limits(job.process);
    let is_on_battery = job.kind.is_idle() && power::is_on_battery(root());
    let (filesystems, sources) =
        mounts.iter().map(|(mount, items)| filesystem(task, mount, items)).unzip();
    (Conditions { memory, is_on_battery, filesystems, places }, sources)
}

fn filesystem(task: &Task, mount: &Arc<Mount>, items: &[&Item]) -> (Filesystem, Source) {
    let (job, shared) = (task.job, task.shared);
    let config = &job.policy.config;
    let device = shared.devices.under(mount, &task.places.host.mounts);
    let is_remote = mount.storage == Storage::Remote;
    let may_be_asleep =
        job.kind.is_idle() && device.may_be_asleep(&config.devices, &*shared.monitor);
    let may_touch = !is_remote && !may_be_asleep && !job.policy.is_dry_run;
    let has_cold_names = may_touch && has_cold_names(task, items);
    if has_cold_names && items.len() >= COLD_FROM_NAMES {
        task.announce();
    }
    let may_sweep =
        has_cold_names && config.prefetch.metadata_sweep && job.kind != JobKind::Speculation;
    let stored = task.places.host.mounts.storing(mount);
    let volume = if may_sweep { open_volume(task, &device, stored) } else { None };
    let speed = if may_touch {
        let files = items.iter().filter(|item| !item.ranges.is_empty()).filter_map(|item| {
            task.open(item, Reach::Device, &shared.leased()).ok().map(|opened| opened.cache)
        });
        device.speed(&config.devices, files)
    } else {
        device.known_speed(&config.devices).unwrap_or(Speed::typical(DeviceClass::Limited))
    };
    let filesystem = Filesystem {
        fs_type: mount.fs_type.clone(),
        disk: device.name.clone(),
        speed,
        is_remote,
        may_be_asleep,
        keeps_pages: shared.retention.keeps_pages(mount.device),
        has_cold_names,
        volume: volume.as_ref().map(|volume| volume.uuid),
    };
    let largest_request = device.largest_request_on(stored);
    (filesystem, Source { mount: Arc::clone(mount), device, volume, largest_request })
}

/// A refusal leaves the metadata to look-ups, and shows in the daemon's health.
fn open_volume(task: &Task, device: &Device, mount: &Mount) -> Option<Volume> {
    let volume = device.volume(mount);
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

/// Whether the directories and inodes of `items` have to be read.
fn has_cold_names(task: &Task, items: &[&Item]) -> bool {
    items.iter().step_by((items.len() / SAMPLED_FILES).max(1)).any(|item| has_cold_name(task, item))
}

fn has_cold_name(task: &Task, item: &Item) -> bool {
    let routes = task.places.routes(&item.name, Reach::CachedOnly);
    let mut held =
        routes.iter().map(|(view, name)| view.hold(&name.bytes, Reach::CachedOnly).err());
    !task.job.is_under_way(item)
        && held.find(|error| *error != Some(Unopened::Gone)) == Some(Some(Unopened::NameNotCached))
}
