//! What a program has mapped before the hooks that trace it were attached.
//!
//! Attaching takes a millisecond or more. In that time a program maps its first libraries, and with
//! large folios many megabytes, on which it never faults again. A cold launch needs those pages
//! first. The page tables still show them, and are read on a thread of their own, since a process
//! can keep that waiting.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use parking_lot::Mutex;
use prefetchd_common::{Header, PathRecord};

use super::record::Sighting;
use crate::sys::clock;
use crate::sys::mappings::Area;
use crate::sys::mounts::{Mounts, Storage};
use crate::sys::view::View;
use crate::types::{PageSet, Pid, Reach, Timestamp};

/// Of each process: those of some sixty libraries, which is more than it loads in that time.
const MOST_AREAS: usize = 256;
/// The launch that asks for hooks, and those that begin while they are being attached.
const RECENT_EXECS: usize = 8;
/// Longer than attaching takes even on a crowded machine. An older process is not being learned.
const RECENT_FOR: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Exec {
    pub record: PathRecord,
    /// Under the daemon's /proc.
    pub local_pid: Pid,
    pub mounts: Arc<Mounts>,
}

/// Files, each as the probes would have named it, with the pages that are mapped of it.
pub type Mapped = Vec<(Sighting<'static>, PageSet)>;

#[derive(Default)]
struct Shared {
    execs: VecDeque<Exec>,
    found: Mapped,
}

#[derive(Clone, Default)]
pub struct EarlyFaults(Arc<Mutex<Shared>>);

impl EarlyFaults {
    /// Returns what to call whenever hooks have been attached. It does not wait.
    pub fn start(&self) -> io::Result<impl Fn() + Send + use<>> {
        let (signal, signals) = mpsc::sync_channel(1);
        let shared = Arc::clone(&self.0);
        thread::Builder::new().name("pagemap".to_owned()).spawn(move || {
            for attached in signals {
                let execs = shared.lock().execs.clone();
                shared.lock().execs.retain(|exec| exec.time() > attached);
                // All that a later one has mapped was reported.
                for exec in execs.iter().rev().filter(|exec| exec.was_shortly_before(attached)) {
                    // The process may have exited.
                    let mapped = exec.mapped().unwrap_or_default();
                    shared.lock().found.extend(mapped);
                }
            }
        })?;
        Ok(move || _ = signal.try_send(clock::now()))
    }

    pub fn note_exec(&self, exec: Exec) {
        let execs = &mut self.0.lock().execs;
        execs.push_front(exec);
        execs.truncate(RECENT_EXECS);
    }

    pub fn take(&self) -> Mapped {
        std::mem::take(&mut self.0.lock().found)
    }
}

impl Exec {
    fn time(&self) -> Timestamp {
        Timestamp { nanos: self.record.header.time_ns }
    }

    fn was_shortly_before(&self, time: Timestamp) -> bool {
        self.time() <= time && time - self.time() < RECENT_FOR
    }

    fn mapped(&self) -> io::Result<Mapped> {
        let areas = Area::all_of(self.local_pid)?;
        // It may have executed another program since, even one that is excluded.
        if !areas.iter().any(|area| area.inode == self.record.inode) {
            return Ok(Vec::new());
        }
        let view = View::own(Arc::clone(&self.mounts))?;
        let named = areas
            .iter()
            .take(MOST_AREAS)
            .filter_map(|area| Some((self.sighting(area, &view)?, area)));
        named.map(|(sighting, area)| Ok((sighting, area.present_pages(self.local_pid)?))).collect()
    }

    /// `None` unless the area's path leads to the same local file in the daemon's view.
    fn sighting(&self, area: &Area, view: &View) -> Option<Sighting<'static>> {
        let mount = self.mounts.holding(&area.path)?;
        if mount.storage != Storage::Local || mount.device != area.device {
            return None;
        }
        let (_, status) = view.hold(&area.path, Reach::CachedOnly).ok()?;
        let is_same = status.st_ino == area.inode && status.st_mode & libc::S_IFMT == libc::S_IFREG;
        is_same.then(|| Sighting {
            record: PathRecord {
                header: Header { flags: 0, ..self.record.header },
                inode: area.inode,
                size_bytes: status.st_size.cast_unsigned(),
                modified_unix_s: status.st_mtime,
                device: area.device.0,
                ..bytemuck::Zeroable::zeroed()
            },
            within_filesystem: [&mount.root, &area.path[mount.point.len()..]].concat(),
            seen: area.path.clone(),
            text: b"",
        })
    }
}
