//! Finds out whether a job has anything to read, and if so under what conditions.

use std::sync::Arc;

use super::device::Device;
use super::task::Task;
use super::view::{Reach, Unopened};
use crate::plan::{Conditions, Filesystem, Speed, Urgency, select};
use crate::predict::{Item, Kind};
use crate::sys::ext4::Volume;
use crate::sys::mounts::{Mount, Storage};
use crate::sys::power;
use crate::sys::pseudo_file::root;
use crate::types::{Bytes, DeviceClass};

/// Files of a forecast that are looked at to tell whether it is cached, besides the large ones.
const SAMPLED_FILES: usize = 64;
const ALWAYS_SAMPLED_FROM: Bytes = Bytes::kib(512);

/// The means to read from one of the filesystems of some [`Conditions`].
pub struct Source {
    pub mount: Arc<Mount>,
    pub device: Arc<Device>,
    pub volume: Option<Volume>,
}

/// Looks at a sample of the forecast, without any I/O. A warm launch costs no more than this.
pub fn is_cold(task: &Task) -> bool {
    let job = task.job;
    let leased = task.shared.leased();
    let files = job.likely_items().map(|(_, item)| item).filter(|item| !item.ranges.is_empty());
    let stride = (job.forecast.items().len() / (2 * SAMPLED_FILES)).max(1);
    let sample =
        files.enumerate().filter(|(at, item)| at % stride == 0 || item.size >= ALWAYS_SAMPLED_FROM);
    sample.map(|(_, item)| item).take_while(|_| task.goes_on()).any(|item| {
        let wanted = select::pages_left(item, &job.under_way, job.threshold.floor);
        let Some((view, mount)) = task.locate(item).filter(|_| !wanted.is_empty()) else {
            return false;
        };
        // Even looking at a remote file can hang.
        mount.storage == Storage::Remote
            || match view.open(&item.name, mount, Reach::CachedOnly, &leased) {
                Ok(file) => file.lacks_any(&wanted),
                Err(unopened) => unopened == Unopened::NameNotCached,
            }
    })
}

/// The conditions, and a source for each of their filesystems.
pub fn conditions(task: &Task) -> (Conditions, Vec<Source>) {
    let job = task.job;
    let mut places = vec![None; job.forecast.items().len()];
    let mut mounts: Vec<(&Arc<Mount>, Vec<&Item>)> = Vec::new();
    for (index, item) in job.likely_items() {
        let Some((_, mount)) = task.locate(item) else { continue };
        let known = mounts.iter().position(|(known, _)| known.device == mount.device);
        let place = known.unwrap_or_else(|| {
            mounts.push((mount, Vec::new()));
            mounts.len() - 1
        });
        mounts[place].1.push(item);
        places[index] = Some(place);
    }
    let memory = task.shared.memory.with_limits(job.process);
    let is_on_battery = job.urgency == Urgency::Idle && power::is_on_battery(root());
    let (filesystems, sources) =
        mounts.iter().map(|(mount, items)| filesystem(task, mount, items)).unzip();
    (Conditions { memory, is_on_battery, filesystems, places }, sources)
}

fn filesystem(task: &Task, mount: &Arc<Mount>, items: &[&Item]) -> (Filesystem, Source) {
    let (job, shared) = (task.job, task.shared);
    let config = &job.policy.config;
    let device = shared.devices.under(mount, &task.host.mounts);
    let is_remote = mount.storage == Storage::Remote;
    let may_be_asleep =
        job.urgency == Urgency::Idle && device.may_be_asleep(&config.devices, &*shared.monitor);
    let may_touch = !is_remote && !may_be_asleep && !job.policy.is_dry_run;
    let has_cold_names = may_touch && has_cold_names(task, items);
    let volume = (has_cold_names && config.prefetch.metadata_sweep).then(|| device.volume(mount));
    let volume = volume.unwrap_or(Ok(None)).unwrap_or_else(|error| {
        tracing::debug!("cannot sweep the metadata on {}: {error}", device.name);
        None
    });
    let speed = if may_touch {
        let files = items.iter().filter(|item| !item.ranges.is_empty()).filter_map(|item| {
            task.view_of(&item.name)?.open(&item.name, mount, Reach::Device, &shared.leased()).ok()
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
    (filesystem, Source { mount: Arc::clone(mount), device, volume })
}

/// Whether the directories and inodes of `items` have to be read.
fn has_cold_names(task: &Task, items: &[&Item]) -> bool {
    let files = items.iter().filter(|item| item.kind == Kind::File);
    let sample = files.step_by((items.len() / SAMPLED_FILES).max(1));
    sample.filter(|item| !task.job.is_under_way(item)).any(|item| {
        let held =
            task.view_of(&item.name).map(|view| view.hold(&item.name.bytes, Reach::CachedOnly));
        matches!(held, Some(Err(Unopened::NameNotCached)))
    })
}
