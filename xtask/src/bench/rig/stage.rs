//! The image, mounted from a disk, and programs launched in a chroot of it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use nix::mount::MsFlags;

use super::cgroup::Cgroup;
use super::display::DISPLAY;
use super::launch::Launch;
use super::mount::Mount;
use super::{Rig, copy_tree, name_of, page_cache};
use crate::bench::cache::Filesystem;
use crate::bench::disk::share::Share;
use crate::bench::disk::{Disk, DiskKind, Reads};
use crate::bench::programs::Program;
use crate::bench::tree::{PYTHON_PACKAGES, SNAP_IMAGES, SNAP_MOUNTS};

const DEVICES: [&str; 5] = ["null", "zero", "random", "urandom", "fuse"];
pub const ENVIRONMENT: [(&str, &str); 3] =
    [("PATH", "/usr/bin"), ("HOME", "/root"), ("LANG", "C.UTF-8")];

pub struct Stage<'a> {
    rig: &'a Rig,
    filesystem: Filesystem,
    /// The same path on most stages, so that what was learned on one applies to the next.
    pub root: PathBuf,
    pub home: PathBuf,
    tmp: PathBuf,
    /// The image first, then what is mounted inside it.
    mounts: Vec<Mount>,
    share: Option<Share>,
    pub disk: Disk,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub seconds: f64,
    pub reads: Reads,
}

impl<'a> Stage<'a> {
    /// Attaches the image, and leaves it unmounted.
    pub fn new(rig: &'a Rig, kind: DiskKind, filesystem: Filesystem, image: &Path) -> Result<Self> {
        // The programs' working directory. Its name is part of what tells one command from another.
        let tmp = rig.new_directory("stage")?.join("tmp");
        fs::create_dir(&tmp)?;
        let stage = Self {
            rig,
            filesystem,
            root: rig.cache.directory("mnt")?,
            home: rig.new_directory("home")?,
            tmp,
            mounts: Vec::new(),
            share: None,
            disk: Disk::attach(rig, kind, image)?,
        };
        stage.reset_home()?;
        Ok(stage)
    }

    /// Gives a stage that is not mounted another mount point, so that two can be in use.
    pub fn elsewhere(mut self) -> Result<Self> {
        self.root = self.rig.cache.directory("elsewhere")?;
        Ok(self)
    }

    pub fn is_mounted(&self) -> bool {
        !self.mounts.is_empty()
    }

    pub fn unmount(&mut self) -> Result<()> {
        while let Some(mount) = self.mounts.pop() {
            mount.unmount()?;
        }
        self.share = None;
        Ok(())
    }

    /// Unmounts, makes the disk forget, and mounts again.
    pub fn make_cold(&mut self) -> Result<()> {
        self.unmount()?;
        self.disk.make_cold()?;
        let (root, kind) = (&self.root, name_of(self.filesystem));
        self.mounts.push(Mount::new(&self.disk.device, root, &kind, MsFlags::MS_RDONLY)?);
        self.mounts.push(Mount::pseudo("proc", &root.join("proc"))?);
        self.mounts.push(Mount::pseudo("sysfs", &root.join("sys"))?);
        self.mounts.push(Mount::bind(&self.tmp, &root.join("tmp"))?);
        self.mounts.push(Mount::bind(&self.home, &root.join("root"))?);
        self.mounts.push(Mount::pseudo("tmpfs", &root.join("dev"))?);
        fs::create_dir(root.join("dev/shm"))?;
        for name in DEVICES {
            let node = root.join("dev").join(name);
            File::create(&node)?;
            self.mounts.push(Mount::bind(&Path::new("/dev").join(name), &node)?);
        }
        if self.disk.kind == DiskKind::Share {
            let packages = self.rig.cache.tree()?.join(PYTHON_PACKAGES);
            // From memory, or the real disk's time would be added to the model's.
            page_cache::fill(&packages)?;
            let (share, mount) = Share::mount(self.rig, &packages, &root.join(PYTHON_PACKAGES))?;
            self.share = Some(share);
            self.mounts.push(mount);
        }
        Ok(())
    }

    /// The same, with all that this program needs mounted.
    pub fn make_cold_for(&mut self, program: Program) -> Result<()> {
        self.make_cold()?;
        if program == Program::Snap { self.mount_snaps() } else { Ok(()) }
    }

    /// Mounts every revision, as snapd does at boot.
    pub fn mount_snaps(&mut self) -> Result<()> {
        for image in fs::read_dir(self.root.join(SNAP_IMAGES))? {
            let image = image?;
            let place = self.root.join(SNAP_MOUNTS).join(image.file_name());
            self.mounts.push(Mount::squashfs(&image.path(), &place)?);
        }
        Ok(())
    }

    fn reset_home(&self) -> Result<()> {
        empty(&self.home)?;
        let used = self.rig.cache.home();
        if used.exists() { copy_tree(&used, &self.home) } else { Ok(()) }
    }

    /// A command in the programs' environment, with an empty /tmp.
    pub fn command(&self, argv: &[&str]) -> Result<Command> {
        empty(&self.tmp)?;
        let mut command = Command::new(argv[0]);
        command.args(&argv[1..]).env_clear().envs(ENVIRONMENT);
        Ok(command)
    }

    pub fn start<'c>(&self, argv: &[&str], cgroup: &'c Cgroup) -> Result<Launch<'c>> {
        Launch::start(self.rig, self.command(argv)?, Some(&self.root), cgroup)
    }

    pub fn start_program<'c>(&self, program: Program, cgroup: &'c Cgroup) -> Result<Launch<'c>> {
        if !program.has_window() {
            return self.start(program.argv(), cgroup);
        }
        // The last run was killed, and would be taken for a crash.
        self.reset_home()?;
        let window = self.rig.display()?.next_window()?;
        let mut command = self.command(program.argv())?;
        command.env("DISPLAY", DISPLAY);
        Ok(Launch::start(self.rig, command, Some(&self.root), cgroup)?.ending_at(window))
    }

    pub fn launch(&self, argv: &[&str], cgroup: &Cgroup) -> Result<Sample> {
        self.sample(|| self.start(argv, cgroup)?.finish())
    }

    pub fn launch_program(&self, program: Program, cgroup: &Cgroup) -> Result<Sample> {
        self.sample(|| self.start_program(program, cgroup)?.finish())
    }

    /// Counts what is read for something that returns its own seconds.
    pub fn sample(&self, timed: impl FnOnce() -> Result<f64>) -> Result<Sample> {
        let before = self.reads()?;
        let seconds = timed()?;
        // Reads that a prefetcher has yet to finish count too.
        self.disk.settle(Duration::from_millis(50), Duration::from_millis(500))?;
        Ok(Sample { seconds, reads: self.reads()?.since(before) })
    }

    /// From the disk and the share together.
    pub fn reads(&self) -> Result<Reads> {
        let disk = self.disk.reads()?;
        let share = self.share.as_ref().map(Share::reads).transpose()?.unwrap_or_default();
        Ok(Reads { bytes: disk.bytes + share.bytes, requests: disk.requests + share.requests })
    }
}

impl Drop for Stage<'_> {
    fn drop(&mut self) {
        while self.mounts.pop().is_some() {}
        let _ = fs::remove_dir_all(&self.home);
    }
}

fn empty(directory: &Path) -> Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
    }
    Ok(())
}
