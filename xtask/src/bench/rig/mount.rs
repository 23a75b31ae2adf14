//! Mounts that undo themselves.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::shell::Run;
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount, umount2};
use nix::sched::{CloneFlags, unshare};

const NONE: Option<&str> = None;

/// From here on, no mount is seen by the rest of the machine or outlives the benchmark.
pub fn enter_private_namespace() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNS).context("the benchmark needs root")?;
    Ok(mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?)
}

pub struct Mount {
    path: PathBuf,
    mounted: bool,
}

impl Mount {
    pub fn new(source: &Path, path: &Path, kind: &str, flags: MsFlags) -> Result<Self> {
        mount(Some(source), path, Some(kind), flags, NONE)
            .with_context(|| format!("cannot mount {} on {}", source.display(), path.display()))?;
        Ok(Self::adopt(path.to_owned()))
    }

    /// A filesystem without a device, such as tmpfs.
    pub fn pseudo(kind: &str, path: &Path) -> Result<Self> {
        Self::new(Path::new(kind), path, kind, MsFlags::empty())
    }

    pub fn bind(source: &Path, path: &Path) -> Result<Self> {
        Self::new(source, path, "none", MsFlags::MS_BIND)
    }

    /// Mounts an image for writing, at the speed of the page cache.
    pub fn image(image: &Path, path: &Path) -> Result<Self> {
        fs::create_dir_all(path)?;
        Command::new("mount").args(["-o", "loop,noatime"]).arg(image).arg(path).run()?;
        Ok(Self::adopt(path.to_owned()))
    }

    pub fn squashfs(image: &Path, path: &Path) -> Result<Self> {
        Command::new("mount")
            .args(["-t", "squashfs", "-o", "loop,ro"])
            .args([image, path])
            .run()?;
        Ok(Self::adopt(path.to_owned()))
    }

    /// Mounts a new overlay at `directory/root`, and keeps its writable layer beside that.
    pub fn overlay(lower: &Path, directory: &Path) -> Result<Self> {
        let [upper, work, root] = ["upper", "work", "root"].map(|name| directory.join(name));
        [&upper, &work, &root].into_iter().try_for_each(fs::create_dir)?;
        let [lower, upper, work] = [lower, &upper, &work].map(Path::display);
        let layers = format!("lowerdir={lower},upperdir={upper},workdir={work}");
        mount(Some("overlay"), &root, Some("overlay"), MsFlags::empty(), Some(layers.as_str()))
            .with_context(|| format!("cannot mount an overlay of {lower}"))?;
        Ok(Self::adopt(root))
    }

    pub fn adopt(path: PathBuf) -> Self {
        Self { path, mounted: true }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Really unmounts, which a prefetch in progress may delay. A lazy one would keep the cache.
    pub fn unmount(mut self) -> Result<()> {
        self.unmount_within(Duration::from_secs(60))
            .with_context(|| format!("cannot unmount {}", self.path.display()))
    }

    fn unmount_within(&mut self, limit: Duration) -> nix::Result<()> {
        let start = Instant::now();
        while self.mounted {
            match umount(&self.path) {
                Ok(()) => self.mounted = false,
                Err(Errno::EBUSY) if start.elapsed() < limit => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.unmount_within(Duration::from_secs(3)).is_err() {
            let _ = umount2(&self.path, MntFlags::MNT_DETACH);
        }
    }
}
