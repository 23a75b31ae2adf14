//! The image, mounted from a disk, and programs launched in a chroot of it.

use std::fs::{self, File};
use std::io::{PipeReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::mount::MsFlags;
use nix::sched::{CloneFlags, setns};
use nix::time::ClockId;

use super::cgroup::Cgroup;
use super::mount::Mount;
use super::process::Job;
use super::{Rig, copy_tree, name_of};
use crate::bench::cache::Filesystem;
use crate::bench::disk::{Disk, DiskKind, Reads};

const LAUNCH_LIMIT: Duration = Duration::from_secs(300);
const DEVICES: [&str; 4] = ["null", "zero", "random", "urandom"];

pub struct Stage<'a> {
    rig: &'a Rig,
    filesystem: Filesystem,
    /// Always the same path, so that what was learned on one stage applies to the next.
    pub root: PathBuf,
    pub home: PathBuf,
    tmp: PathBuf,
    /// The image first, then what is mounted inside it.
    mounts: Vec<Mount>,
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
        let home = rig.new_directory("home")?;
        if rig.cache.home().exists() {
            copy_tree(&rig.cache.home(), &home)?;
        }
        Ok(Self {
            rig,
            filesystem,
            root: rig.cache.directory("mnt")?,
            home,
            tmp: rig.new_directory("tmp")?,
            mounts: Vec::new(),
            disk: Disk::attach(rig, kind, image)?,
        })
    }

    pub fn is_mounted(&self) -> bool {
        !self.mounts.is_empty()
    }

    pub fn unmount(&mut self) -> Result<()> {
        while let Some(mount) = self.mounts.pop() {
            mount.unmount()?;
        }
        Ok(())
    }

    /// Unmounts, flushes the device's buffers, and mounts again.
    pub fn make_cold(&mut self) -> Result<()> {
        self.unmount()?;
        self.disk.flush_buffers()?;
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
        Ok(())
    }

    /// Starts a command in an empty /tmp.
    pub fn start<'c>(&self, argv: &[&str], cgroup: &'c Cgroup) -> Result<Launch<'c>> {
        for entry in fs::read_dir(&self.tmp)? {
            let path = entry?.path();
            fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))?;
        }
        let log = self.rig.scratch("launch.log");
        let mut command = Command::new(argv[0]);
        command.args(&argv[1..]).stdout(Stdio::null()).stderr(File::create(&log)?).env_clear();
        command.envs([("PATH", "/usr/bin"), ("HOME", "/root"), ("LANG", "C.UTF-8")]);
        cgroup.admit(&mut command)?;

        // Entering a cgroup can take many milliseconds, so the child starts the clock itself.
        let (started, mut stamp) = std::io::pipe()?;
        let (root, no_network) = (self.root.clone(), self.rig.no_network.try_clone()?);
        let enter = move || {
            setns(&no_network, CloneFlags::CLONE_NEWNET)?;
            nix::unistd::chroot(&root)?;
            nix::unistd::chdir("/tmp")?;
            stamp.write_all(&monotonic_seconds()?.to_ne_bytes())
        };
        // SAFETY: only system calls, and the benchmark has no other thread to hold a lock.
        unsafe { command.pre_exec(enter) };
        Ok(Launch { job: Job::spawn(&mut command)?, started, cgroup, log })
    }

    pub fn launch(&self, argv: &[&str], cgroup: &Cgroup) -> Result<Sample> {
        let before = self.disk.reads()?;
        let seconds = self.start(argv, cgroup)?.finish()?;
        // Reads that a prefetcher has yet to finish count too.
        self.disk.settle(Duration::from_millis(50), Duration::from_millis(500))?;
        Ok(Sample { seconds, reads: self.disk.reads()?.since(before) })
    }
}

impl Drop for Stage<'_> {
    fn drop(&mut self) {
        while self.mounts.pop().is_some() {}
        let _ = fs::remove_dir_all(&self.home);
    }
}

pub struct Launch<'a> {
    job: Job,
    started: PipeReader,
    cgroup: &'a Cgroup,
    log: PathBuf,
}

impl Launch<'_> {
    pub fn has_ended(&mut self) -> Result<bool> {
        self.job.has_ended()
    }

    /// The seconds from exec to exit.
    pub fn finish(mut self) -> Result<f64> {
        let outcome = self.job.wait(LAUNCH_LIMIT);
        let ended = monotonic_seconds()?;
        outcome.with_context(|| format!("launch failed\n{}", tail(&self.log)))?;
        let mut started = [0; 8];
        self.started.read_exact(&mut started)?;
        Ok(ended - f64::from_ne_bytes(started))
    }
}

impl Drop for Launch<'_> {
    /// Stragglers would keep the image mounted.
    fn drop(&mut self) {
        let _ = self.cgroup.kill_all();
    }
}

/// The last lines of a log.
pub fn tail(log: &Path) -> String {
    let text = String::from_utf8_lossy(&fs::read(log).unwrap_or_default()).into_owned();
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(10)..].join("\n")
}

fn monotonic_seconds() -> nix::Result<f64> {
    Ok(Duration::from(ClockId::CLOCK_MONOTONIC.now()?).as_secs_f64())
}
