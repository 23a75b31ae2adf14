//! A cgroup made for one command, so that the probes can watch it alone.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};

use super::cgroups::Membership;
use super::pseudo_file::{self, malformed};
use crate::types::Pid;

/// Removed when dropped. Processes that are still in it move to its parent.
pub struct OwnCgroup {
    path: PathBuf,
}

impl OwnCgroup {
    /// Made below this process's own, so that the command keeps its limits.
    pub fn create() -> Result<Self> {
        let parent = Membership::read(pseudo_file::root(), None)?.unified().context(
            "cgroup v2 is not mounted: `mount -t cgroup2 none /sys/fs/cgroup` mounts it",
        )?;
        let path = parent.join(format!("prefetchd-{}", std::process::id()));
        fs::create_dir_all(&path)
            .with_context(|| format!("cannot make the cgroup {}: run as root", path.display()))?;
        Ok(Self { path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes `command` enter the cgroup before its exec, whichever user it runs as.
    pub fn enrol(&self, command: &mut Command) -> Result<()> {
        let members = File::options().write(true).open(self.path.join("cgroup.procs"))?;
        // SAFETY: between fork and exec this makes one system call, and allocates nothing.
        unsafe { command.pre_exec(move || (&members).write_all(b"0")) };
        Ok(())
    }

    /// What all its processes have used, past and present. This needs no controller.
    pub fn cpu_time(&self) -> io::Result<Duration> {
        let path = self.path.join("cpu.stat");
        let stat = pseudo_file::read(&path)?;
        let usage = stat.lines().find_map(|line| line.strip_prefix("usage_usec ")?.parse().ok());
        usage.map(Duration::from_micros).ok_or_else(|| malformed(&path, "usage_usec"))
    }

    pub fn threads(&self) -> Vec<Pid> {
        subtree(&self.path).iter().flat_map(|cgroup| ids(&cgroup.join("cgroup.threads"))).collect()
    }
}

impl Drop for OwnCgroup {
    fn drop(&mut self) {
        for cgroup in subtree(&self.path) {
            for process in ids(&cgroup.join("cgroup.procs")) {
                // It may have exited meanwhile.
                let _ = fs::write(self.path.with_file_name("cgroup.procs"), process.0.to_string());
            }
            if let Err(error) = fs::remove_dir(&cgroup) {
                tracing::warn!("cannot remove the cgroup {}: {error}", cgroup.display());
            }
        }
    }
}

/// Those that the command made below `cgroup`, the deepest first, and then itself.
fn subtree(cgroup: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(cgroup).into_iter().flatten().flatten();
    let children = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    children.flat_map(|child| subtree(&child.path())).chain([cgroup.to_owned()]).collect()
}

/// A cgroup that has gone has none.
fn ids(list: &Path) -> Vec<Pid> {
    let list = fs::read_to_string(list).unwrap_or_default();
    list.lines().filter_map(|id| id.parse().ok()).map(Pid).collect()
}
