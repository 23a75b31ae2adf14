//! An ext4 image of data, mounted from a modelled disk.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use nix::mount::MsFlags;

use crate::bench::disk::{Access, Disk, DiskKind};
use crate::bench::rig::Rig;
use crate::bench::rig::mount::Mount;
use crate::bench::rig::stage::Sample;

pub struct Volume {
    pub root: PathBuf,
    access: Access,
    mount: Option<Mount>,
    disk: Disk,
}

impl Volume {
    pub fn new(
        rig: &Rig,
        kind: DiskKind,
        image: &Path,
        access: Access,
        root: PathBuf,
    ) -> Result<Self> {
        Ok(Self { root, access, mount: None, disk: Disk::attach_for(rig, kind, image, access)? })
    }

    pub fn make_cold(&mut self) -> Result<()> {
        self.mount.take().map(Mount::unmount).transpose()?;
        self.disk.make_cold()?;
        let flags = match self.access {
            Access::Read => MsFlags::MS_RDONLY,
            Access::Write => MsFlags::MS_NOATIME,
        };
        self.mount = Some(Mount::new(&self.disk.device, &self.root, "ext4", flags)?);
        self.disk.settle(Duration::from_millis(100), Duration::from_secs(2))
    }

    /// Counts what is read for something that returns its own seconds.
    pub fn sample(&self, timed: impl FnOnce() -> Result<f64>) -> Result<Sample> {
        let before = self.disk.reads()?;
        let seconds = timed()?;
        self.disk.settle(Duration::from_millis(50), Duration::from_secs(2))?;
        Ok(Sample { seconds, reads: self.disk.reads()?.since(before) })
    }
}
