//! Finds the libraries and sibling files that a speculation asks for.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bstr::ByteSlice;
use foldhash::HashSet;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::task::Task;
use super::threads;
use super::view::Opened;
use super::walk::{self, Walker};
use crate::plan::speculate::{self, SMALL_FILE};
use crate::plan::{Machine, Reach, Search};
use crate::predict::{Forecast, Item};
use crate::sys::elf;
use crate::sys::mounts::Storage;
use crate::types::{FileName, PageRange, PageSet, Rank, Scope};

/// In a larger directory, the use of one file says little about the others, so none is read.
const MAX_SIBLINGS: usize = 400;
/// Any user can craft an ELF file, so the opens that it causes are bounded, well above a usual
/// program's.
const MAX_LIBRARIES: usize = 512;
/// Of an ELF file's run path. Each directory costs a look-up for each library.
const MAX_SEARCHED_DIRECTORIES: usize = 8;

/// The job's forecast, with the libraries and siblings that it searches for.
pub fn forecast(task: &Task) -> Arc<Forecast> {
    let mut items = task.job.forecast.items().to_vec();
    let mut programs = Vec::new();
    for search in &task.job.searches {
        match search {
            Search::Libraries(name) if is_worth_following(task, name) => {
                programs.push(name.clone())
            }
            Search::Siblings(name) if is_worth_following(task, name) => {
                items.extend(siblings(task, name))
            }
            _ => {}
        }
    }
    items.extend(libraries(task, programs));
    let mut seen = HashSet::default();
    items.retain(|item| seen.insert(item.file));
    for (item, rank) in items.iter_mut().zip(0..) {
        item.rank = Rank(rank);
        item.ranges.iter_mut().for_each(|range| range.rank = Rank(rank));
    }
    Arc::new(Forecast::new(items))
}

/// Parsing and listing take reads too, so they are left out on a device that is fast or busy.
fn is_worth_following(task: &Task, name: &FileName) -> bool {
    let mount = task.places.mount_of(&Item::named(name.clone())).ok();
    let Some(mount) = mount.filter(|it| it.storage == Storage::Local && task.goes_on()) else {
        return false;
    };
    let device = task.shared.devices.under(mount, &task.places.host.mounts);
    let files = std::iter::once(name).filter_map(|name| Some(open(task, name)?.cache));
    let speed = device.speed(&task.job.policy.config.devices, files);
    task.report().note_speed(speed);
    let threshold = task.job.threshold.at(device.utilisation(speed, &*task.shared.monitor));
    speculate::pays_on(speed) && speculate::CHANCE > threshold
}

fn open(task: &Task, name: &FileName) -> Option<Opened> {
    task.places.open(&Item::named(name.clone()), Reach::Device, &task.shared.leased()).ok()
}

fn siblings(task: &Task, of: &FileName) -> Vec<Item> {
    let directory = of.directory();
    let listed =
        task.places.view_of(of).and_then(|view| view.open_directory(&directory.bytes).ok());
    let mut entries =
        listed.map(|(listed, _)| walk::list(listed, MAX_SIBLINGS)).unwrap_or_default();
    if entries.len() == MAX_SIBLINGS {
        return Vec::new();
    }
    entries
        .retain(|entry| speculate::ending(&entry.name) == speculate::ending(of.last_component()));
    each(task, &entries, |entry| {
        let name = FileName::new(of.scope, &[&directory.bytes, entry.name.as_slice()].concat());
        let opened = open(task, &name).filter(|opened| opened.cache.size <= SMALL_FILE)?;
        Some(found(&name, &opened, &PageRange::whole(opened.cache.size).into()))
    })
}

/// The files of `level` and the libraries that they need, breadth first as in ld.so.
fn libraries(task: &Task, mut level: Vec<FileName>) -> Vec<Item> {
    let mut items = Vec::new();
    let mut sought = HashSet::default();
    while !level.is_empty() && items.len() < MAX_LIBRARIES {
        let mut needed = Vec::new();
        for (item, dynamic) in each(task, &level, |name| inspect(task, name)) {
            let directories = Arc::new(search_path(task, &item.name, dynamic.directories));
            let fresh = dynamic.needed.into_iter().filter(|library| sought.insert(library.clone()));
            needed.extend(fresh.map(|library| (library, Arc::clone(&directories))));
            items.push(item);
        }
        needed.truncate(MAX_LIBRARIES);
        level = each(task, &needed, |(library, directories)| find(task, library, directories));
    }
    items
}

fn inspect(task: &Task, name: &FileName) -> Option<(Item, elf::Dynamic)> {
    let opened = open(task, name)?;
    let file = &opened.cache.file;
    posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).ok()?;
    let dynamic = elf::parse(|offset, length| {
        let mut bytes = vec![0; length];
        let length = file.read_at(&mut bytes, offset).unwrap_or(0);
        bytes.truncate(length);
        bytes
    })?;
    let whole = PageSet::from(PageRange::whole(opened.cache.size));
    let pages = if opened.cache.size <= SMALL_FILE {
        whole
    } else {
        dynamic.relocated.intersection(&whole)
    };
    Some((found(name, &opened, &pages), dynamic))
}

/// Where ld.so would look. ld.so.cache is not read, since it nearly always names the usual
/// directories.
fn search_path(task: &Task, of: &FileName, own: Vec<Vec<u8>>) -> Vec<FileName> {
    let sandbox = task.job.sandbox.as_deref().filter(|_| !of.is_private());
    let root = sandbox.and_then(|sandbox| sandbox.chroot.as_deref()).unwrap_or_default();
    let scope = match root.len().try_into() {
        Ok(root_len @ 1..) => Scope::Chroot { root_len },
        _ => of.scope,
    };
    let multiarch = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let usual = [&multiarch, "/usr/lib64", "/usr/lib", "/usr/local/lib", "/lib"].map(Vec::from);
    // A name that is not private would lead to the host's libraries, and not to a container's.
    let usual = usual.into_iter().filter(|_| sandbox.is_none_or(|it| !it.is_closed()));
    let directories = own.into_iter().take(MAX_SEARCHED_DIRECTORIES).chain(usual).map(|path| {
        match path.strip_prefix(b"$ORIGIN").or_else(|| path.strip_prefix(b"${ORIGIN}")) {
            Some(rest) => FileName::new(scope, &[&of.directory().bytes, rest].concat()),
            None => FileName::new(scope, &[root, &path].concat()),
        }
    });
    directories.collect()
}

fn find(task: &Task, library: &[u8], directories: &[FileName]) -> Option<FileName> {
    let first = directories.first().filter(|_| !library.contains_str("/"))?;
    let mut walker = Walker::new(task.places.view_of(first)?, Reach::Device);
    let target = directories.iter().find_map(|directory| {
        walker.target(&FileName::new(
            directory.scope,
            &[&directory.bytes, &b"/"[..], library].concat(),
        ))
    })?;
    Some(FileName::new(if first.is_private() { first.scope } else { Scope::Host }, &target))
}

/// Runs `work` from several threads, since each call waits for the device.
fn each<T: Sync, R: Send>(
    task: &Task,
    inputs: &[T],
    work: impl Fn(&T) -> Option<R> + Sync,
) -> Vec<R> {
    let count = task.job.policy.config.prefetch.threads.min(inputs.len().div_ceil(2));
    threads::filter_map(inputs, count, |input| task.goes_on().then(|| work(input))?)
}

/// A guess, named as the probes will name the program's own open of the file.
fn found(name: &FileName, opened: &Opened, pages: &PageSet) -> Item {
    let scope = if name.is_private() { Scope::Private(opened.stamp) } else { Scope::Host };
    speculate::guess(FileName { scope, ..name.clone() }, opened.cache.size, pages)
}
