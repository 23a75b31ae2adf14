//! An image behind a read-only loop device that is as slow as a chosen disk.

mod model;
pub mod server;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::stat::{major, minor};

use super::rig::mount::Mount;
use super::rig::process::{Job, pause, wait_until};
use super::rig::{Rig, name_of};
use crate::shell::Run;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum DiskKind {
    Hdd,
    /// The hdd with the read-ahead that recent kernels choose for one.
    #[value(name = "hdd-2560")]
    Hdd2560,
    Cloud,
    Ssd,
    /// The disk that holds the cache directory, through direct I/O.
    Own,
}

/// What a device has read.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Reads {
    pub bytes: u64,
    pub requests: u64,
}

impl Reads {
    pub fn since(self, earlier: Self) -> Self {
        Self { bytes: self.bytes - earlier.bytes, requests: self.requests - earlier.requests }
    }
}

/// An image served by the disk model.
pub struct Served {
    mount: Mount,
    _server: Job,
}

impl Served {
    pub fn start(rig: &Rig, model: &str, image: &Path) -> Result<Self> {
        // From memory, or the real disk's time would be added to the model's.
        io::copy(&mut File::open(image)?, &mut io::sink())?;
        let directory = rig.new_directory("fuse")?;
        let mut command = match &rig.options.disk_server {
            Some(program) => Command::new(program),
            None => rig.helper("serve-disk"),
        };
        command.arg(model).arg(image).arg(&directory);
        let mut server = Job::spawn(&mut command)?;
        wait_until("the disk server to mount", Duration::from_secs(20), || {
            // An external server may put itself in the background.
            server.has_ended()?;
            Ok(directory.join("disk").exists())
        })?;
        Ok(Self { mount: Mount::adopt(directory), _server: server })
    }

    pub fn file(&self) -> PathBuf {
        self.mount.path().join("disk")
    }
}

pub struct Disk {
    pub device: PathBuf,
    sysfs: PathBuf,
    /// Queue settings outlive an attachment, so they are put back.
    former_settings: Vec<(&'static str, String)>,
    /// The loop device detaches itself when this is closed, however the benchmark ends.
    _attachment: File,
    _served: Option<Served>,
}

impl Disk {
    pub fn attach(rig: &Rig, kind: DiskKind, image: &Path) -> Result<Self> {
        let served = match kind {
            DiskKind::Own => None,
            DiskKind::Hdd2560 => Some(Served::start(rig, "hdd", image)?),
            _ => Some(Served::start(rig, &name_of(kind), image)?),
        };
        let device = PathBuf::from(
            Command::new("losetup")
                .args(["--find", "--show", "--read-only", "--direct-io=on"])
                .arg(served.as_ref().map_or(image.to_owned(), Served::file))
                .read()?,
        );
        let attachment = File::open(&device)?;
        Command::new("losetup").arg("--detach").arg(&device).run()?;
        let sysfs = sysfs_of(attachment.metadata()?.rdev());
        ensure!(
            fs::read_to_string(sysfs.join("loop/dio"))?.trim() == "1",
            "{} allows no direct I/O; set PREFETCHD_BENCH_DIR to another filesystem",
            image.display()
        );
        let mut disk = Self {
            device,
            former_settings: queue_settings(&sysfs)?,
            sysfs,
            _attachment: attachment,
            _served: served,
        };
        let modelled =
            |values: [&str; 3]| SETTINGS.into_iter().zip(values.map(String::from)).collect();
        let settings = match kind {
            DiskKind::Hdd => modelled(["1", "mq-deadline", "128"]),
            DiskKind::Hdd2560 => modelled(["1", "mq-deadline", "2560"]),
            DiskKind::Cloud | DiskKind::Ssd => modelled(["0", "none", "128"]),
            DiskKind::Own => {
                let holder = sysfs_of(image.metadata()?.dev());
                queue_settings(&holder)
                    .or_else(|_| queue_settings(&holder.join("..")))
                    .unwrap_or_else(|_| disk.former_settings.clone())
            }
        };
        disk.configure(&settings)?;
        Ok(disk)
    }

    fn configure(&mut self, settings: &[(&str, String)]) -> Result<()> {
        settings.iter().try_for_each(|(name, value)| {
            let path = self.sysfs.join("queue").join(name);
            fs::write(&path, value).with_context(|| format!("{} = {value}", path.display()))
        })
    }

    pub fn flush_buffers(&self) -> Result<()> {
        Command::new("blockdev").arg("--flushbufs").arg(&self.device).run()
    }

    pub fn reads(&self) -> Result<Reads> {
        let stat = fs::read_to_string(self.sysfs.join("stat"))?;
        let field = |index| -> Result<u64> {
            Ok(stat.split_whitespace().nth(index).context("short device statistics")?.parse()?)
        };
        Ok(Reads { requests: field(0)?, bytes: field(2)? * 512 })
    }

    /// Waits until nothing has been read for `quiet`, but no longer than `limit`.
    pub fn settle(&self, quiet: Duration, limit: Duration) -> Result<()> {
        let start = Instant::now();
        let (mut reads, mut changed) = (self.reads()?, start);
        while changed.elapsed() < quiet && start.elapsed() < limit {
            pause(quiet / 8)?;
            let now = self.reads()?;
            if now != reads {
                (reads, changed) = (now, Instant::now());
            }
        }
        Ok(())
    }

    /// Waits for the next read, and returns whether one came within `limit`.
    pub fn await_read(&self, limit: Duration) -> Result<bool> {
        let (start, before) = (Instant::now(), self.reads()?);
        while self.reads()? == before {
            if start.elapsed() >= limit {
                return Ok(false);
            }
            pause(Duration::from_millis(20))?;
        }
        Ok(true)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let settings = std::mem::take(&mut self.former_settings);
        if let Err(error) = self.configure(&settings) {
            eprintln!("cannot restore {error:#}");
        }
    }
}

/// Read-ahead comes last, because setting the others resets it.
const SETTINGS: [&str; 3] = ["rotational", "scheduler", "read_ahead_kb"];

fn queue_settings(sysfs: &Path) -> Result<Vec<(&'static str, String)>> {
    let read = |name| {
        let text = fs::read_to_string(sysfs.join("queue").join(name))?;
        // The scheduler in use is the one in brackets.
        let value = text.split(['[', ']']).nth(1).unwrap_or(text.trim());
        Ok((name, value.to_owned()))
    };
    SETTINGS.into_iter().map(read).collect()
}

fn sysfs_of(device: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(device), minor(device)).into()
}
