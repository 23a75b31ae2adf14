//! Network and FUSE filesystems, read by a child process.
//!
//! A thread that waits on a frozen server cannot always be killed, and would keep the daemon from
//! exiting. A child can be left behind. Each filesystem gets one at a time, however long it hangs.

use std::fs::File;
use std::io::{self, Read as _, Seek, Write};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use foldhash::HashMap;
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Serialize};

use super::job::{Holdback, Urgency};
use super::run::Run;
use super::view::{Reach, View};
use crate::config::DeviceClass;
use crate::mounts::{DeviceNumber, Mount, Mounts, OWN_TABLE};
use crate::plan::order::Tactics;
use crate::plan::select::Read;
use crate::types::{Bytes, FileName, PageRange, PageSet};

const PIECE: Bytes = Bytes::kib(128);
const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(5);

/// The child on each filesystem; `None` while a job is still waiting for it.
pub type Children = Mutex<HashMap<DeviceNumber, Option<Child>>>;

/// The child writes one after each step, so that what it did counts even if it is killed.
#[derive(Serialize, Deserialize)]
enum Progress {
    Fetched(FileName, PageSet),
    Kept(bool),
}

impl Run<'_> {
    pub(super) fn fetch_remote(&self, mount: &Mount, reads: &[Read]) {
        // A server's idleness cannot be known.
        if self.job.urgency == Urgency::Idle || self.job.policy.is_dry_run {
            return;
        }
        if self.shared.strikes.is_out(mount.device) {
            return self.hold_back(Holdback::Uncaching(mount.fs_type.clone()));
        }
        if !self.claim(mount.device) {
            return self.hold_back(Holdback::Unresponsive(mount.fs_type.clone()));
        }
        let outcome = self.supervise(mount, reads);
        let Ok(mut children) = self.shared.children.lock() else { return };
        match outcome
            .inspect_err(|error| tracing::debug!("cannot read from {}: {error:#}", mount.fs_type))
        {
            Ok(Some(stuck)) => children.insert(mount.device, Some(stuck)),
            _ => children.remove(&mount.device),
        };
    }

    fn claim(&self, filesystem: DeviceNumber) -> bool {
        let Ok(mut children) = self.shared.children.lock() else { return false };
        children.retain(|_, child| {
            child.as_mut().is_none_or(|child| matches!(child.try_wait(), Ok(None)))
        });
        !children.contains_key(&filesystem) && children.insert(filesystem, None).is_none()
    }

    /// Returns the child if it would not die.
    fn supervise(&self, mount: &Mount, reads: &[Read]) -> anyhow::Result<Option<Child>> {
        let tactics = Tactics::of(DeviceClass::Limited);
        let orders = tactics.windows(reads).into_iter().flatten().map(|visit| {
            let pages = visit.pages_above(self.job.threshold.floor).bridged(tactics.join_gap);
            (self.job.forecast.items()[visit.item].name.clone(), pages)
        });
        let memory_file = || memfd_create("prefetchd", MFdFlags::MFD_CLOEXEC).map(File::from);
        let (mut input, mut output) = (memory_file()?, memory_file()?);
        input.write_all(&postcard::to_stdvec(&orders.collect::<Vec<_>>())?)?;
        input.rewind()?;
        let mut command = Command::new("/proc/self/exe");
        let mut child = command
            .arg("fetch-remote")
            .stdin(input)
            .stdout(output.try_clone()?)
            .stderr(Stdio::null())
            .spawn()?;

        let start = Instant::now();
        while child.try_wait()?.is_none() && self.goes_on() && start.elapsed() < PATIENCE {
            std::thread::sleep(POLL);
        }
        if child.try_wait()?.is_none() {
            child.kill()?;
            std::thread::sleep(4 * POLL);
        }
        let stuck = child.try_wait()?.is_none().then_some(child);
        if stuck.is_some() || start.elapsed() >= PATIENCE {
            self.hold_back(Holdback::Unresponsive(mount.fs_type.clone()));
        }

        let mut bytes = Vec::new();
        output.rewind()?;
        output.read_to_end(&mut bytes)?;
        let mut rest = bytes.as_slice();
        while let Ok((progress, after)) = postcard::take_from_bytes(rest) {
            rest = after;
            match progress {
                Progress::Kept(kept) => self.shared.strikes.note(mount.device, kept),
                Progress::Fetched(name, pages) => self.note(|report| {
                    report
                        .fetched
                        .entry(name.id())
                        .or_default()
                        .extend(pages.ranges().iter().copied());
                }),
            }
        }
        Ok(stuck)
    }
}

/// The child's side: takes its orders on standard input, and reports on standard output.
pub fn serve() -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    let orders: Vec<(FileName, PageSet)> =
        postcard::from_bytes(&bytes).context("only the daemon runs this command")?;
    let view = View::own(Arc::new(Mounts::read(OWN_TABLE)?)).context("/proc is not mounted")?;
    let leased = super::leases::read();
    let open = |name: &FileName| {
        view.open(name, view.mounts.holding(&name.bytes)?, Reach::Device, &leased).ok()
    };
    let tell = |progress: Progress| -> anyhow::Result<()> {
        io::stdout().write_all(&postcard::to_stdvec(&progress)?)?;
        Ok(io::stdout().flush()?)
    };

    let mut is_first = true;
    for (name, wanted) in orders {
        let Some(file) = open(&name) else { continue };
        let missing = file.missing(&wanted);
        let Some(&last) = missing.ranges().last() else { continue };
        missing
            .ranges()
            .iter()
            .flat_map(|range| range.pieces(PIECE))
            .for_each(|piece| file.request(piece));
        tell(Progress::Fetched(name.clone(), missing))?;
        // Many such filesystems empty a file's cache whenever it is opened.
        if std::mem::take(&mut is_first) {
            file.wait_for(last);
            let page = PageSet::from_iter([PageRange::new(last.end - 1, last.end)]);
            let kept = open(&name).is_some_and(|again| again.missing(&page).is_empty());
            tell(Progress::Kept(kept))?;
            if !kept {
                break;
            }
        }
    }
    Ok(())
}
