//! A cgroup made for one command, so that the probes can watch it alone.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::cgroups::Membership;
use super::pseudo_file;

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
}

impl Drop for OwnCgroup {
    fn drop(&mut self) {
        for pid in fs::read_to_string(self.path.join("cgroup.procs")).unwrap_or_default().lines() {
            // It may have exited meanwhile.
            let _ = fs::write(self.path.with_file_name("cgroup.procs"), pid);
        }
        if let Err(error) = fs::remove_dir(&self.path) {
            tracing::warn!("cannot remove the cgroup {}: {error}", self.path.display());
        }
    }
}
