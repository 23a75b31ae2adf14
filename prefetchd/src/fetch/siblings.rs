//! Finds the small files that lie beside one that a launch has missed.

use std::sync::Arc;

use foldhash::HashSet;

use super::device::Device;
use super::task::Task;
use crate::plan::Machine;
use crate::plan::siblings::{CHANCE, SMALL_FILE, ending, near_a_miss};
use crate::predict::{Forecast, Item};
use crate::sys::mounts::Storage;
use crate::sys::view::{Held, Opened};
use crate::sys::{threads, walk};
use crate::types::{FileName, PageRange, Rank, Reach, Scope};

/// In a larger directory, the use of one file says little about the others, so none is read.
const MAX_SIBLINGS: usize = 400;

/// The job's forecast, with the siblings that it asks for.
pub fn forecast(task: &Task) -> Arc<Forecast> {
    let mut items = task.job.forecast.items().to_vec();
    for name in &task.job.siblings_of {
        let mount = task.places.mount_of(&Item::named(name.clone())).ok();
        let Some(mount) = mount.filter(|it| it.storage == Storage::Local && task.goes_on()) else {
            continue;
        };
        let device = task.shared.devices.under(mount, &task.places.host.mounts);
        let _reader = task.shared.readers.join(&task.job, mount, &device);
        if !task.shared.readers.is_hung(&device) && is_worth_listing(task, name, &device) {
            items.extend(siblings(task, name));
        }
    }
    let mut seen = HashSet::default();
    items.retain(|item| seen.insert(item.file));
    for (item, rank) in items.iter_mut().zip(0..) {
        item.rank = Rank(rank);
        item.ranges.iter_mut().for_each(|range| range.rank = Rank(rank));
    }
    Arc::new(Forecast::new(items))
}

/// Listing a directory takes reads too, so it is left out on a device that is fast or busy.
fn is_worth_listing(task: &Task, name: &FileName, device: &Device) -> bool {
    let files = std::iter::once(name).filter_map(|name| Some(open(task, name)?.cache));
    let speed = device.speed(&task.job.policy.config.devices, files);
    task.report().note_speed(speed);
    let threshold = task.job.threshold.at(device.utilisation(speed, &*task.shared.monitor));
    !speed.is_fast() && CHANCE > threshold
}

fn open(task: &Task, name: &FileName) -> Option<Opened> {
    task.open_file(&Item::named(name.clone()), Reach::Device).ok()
}

fn siblings(task: &Task, of: &FileName) -> Vec<Item> {
    let directory = of.directory();
    let is_public = |&view: &_| {
        task.places.may_list(
            &Item::named(directory.clone()),
            &(view, directory.clone()),
            Reach::Device,
        )
    };
    let view = task.places.view_of(of).filter(is_public);
    let listed = view.and_then(|view| view.open_directory(&directory.bytes).ok());
    let mut entries =
        listed.map(|(listed, _)| walk::list(listed, MAX_SIBLINGS)).unwrap_or_default();
    if entries.len() == MAX_SIBLINGS {
        return Vec::new();
    }
    entries.retain(|entry| ending(&entry.name) == ending(of.last_component()));
    // From several threads, since each look-up waits for the device.
    let count = task.job.policy.config.prefetch.threads.min(entries.len().div_ceil(2));
    threads::filter_map(&entries, count, |entry| {
        let name = FileName::new(of.scope, &[&directory.bytes, entry.name.as_slice()].concat());
        let hold = || task.places.hold(&Item::named(name.clone()), Reach::Device).ok();
        let (.., Held { size, stamp, .. }) = task.goes_on().then(hold)??;
        // Named as the probes will name the program's own open of the file.
        let scope = if name.is_private() { Scope::Private(stamp) } else { Scope::Host };
        (size <= SMALL_FILE)
            .then(|| near_a_miss(FileName { scope, ..name }, size, &PageRange::whole(size).into()))
    })
}
