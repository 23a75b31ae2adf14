//! An image behind a loop device that is as slow as a chosen disk.

pub mod floor;
pub mod model;
pub mod server;
pub mod share;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::stat::{major, minor};

use self::model::Model;
use super::rig::mount::Mount;
use super::rig::process::{Job, pause, wait_until};
use super::rig::{Rig, name_of, page_cache};
use crate::shell::Run;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum DiskKind {
    Hdd,
    /// The hdd with the read-ahead that recent kernels choose for one.
    #[value(name = "hdd-2560")]
    Hdd2560,
    Cloud,
    /// The cloud volume, with more throughput bought.
    CloudFast,
    Ssd,
    /// The cloud volume, just restored from a snapshot.
    Lazy,
    /// A network share that holds python's packages. The rest is on `own`.
    Share,
    /// The disk that holds the cache directory, through direct I/O.
    Own,
}

impl DiskKind {
    pub fn model(self) -> Option<Model> {
        match self {
            Self::Hdd | Self::Hdd2560 => Some(Model::Hdd),
            Self::Cloud => Some(Model::Cloud),
            Self::CloudFast => Some(Model::CloudFast),
            Self::Ssd => Some(Model::Ssd),
            Self::Lazy => Some(Model::Lazy),
            Self::Share | Self::Own => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    /// Writes take no time.
    Write,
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
    /// Locked while it is served.
    _image: File,
}

impl Served {
    pub fn start(rig: &Rig, model: Model, image: &Path) -> Result<Self> {
        let locked = File::open(image)?;
        locked.lock_shared()?;
        make_room(rig, image)?;
        // From memory, or the real disk's time would be added to the model's.
        page_cache::fill(image)?;
        let directory = rig.new_directory("fuse")?;
        let mut command = match &rig.options.disk_server {
            Some(program) => Command::new(program),
            None => rig.helper("serve-disk"),
        };
        command.arg(name_of(model)).arg(image).arg(&directory);
        let mut server = Job::spawn(&mut command)?;
        wait_until("the disk server to mount", Duration::from_secs(20), || {
            // An external server may put itself in the background.
            server.has_ended()?;
            Ok(directory.join("disk").exists())
        })?;
        Ok(Self { mount: Mount::adopt(directory), _server: server, _image: locked })
    }

    pub fn file(&self) -> PathBuf {
        self.mount.path().join("disk")
    }

    /// The server takes its orders as look-ups of names that do not exist.
    fn order(&self, name: &str) -> Result<()> {
        let answer = self.mount.path().join(name).try_exists();
        answer.map(drop).with_context(|| format!("the disk server refuses `{name}`"))
    }
}

/// Evicts images that are not being served until this one fits, with some memory to spare. Left to
/// the kernel, reclaim would stall tasks during a measurement, and the daemon would hold back.
fn make_room(rig: &Rig, image: &Path) -> Result<()> {
    const SPARE_BYTES: u64 = 3 << 30;
    let missing_bytes =
        (image.metadata()?.blocks() * 512).saturating_sub(page_cache::cached_bytes(image)?);
    for entry in fs::read_dir(rig.cache.path(""))? {
        if nix::sys::sysinfo::sysinfo()?.ram_unused() >= missing_bytes + SPARE_BYTES {
            break;
        }
        let path = entry?.path();
        if path.extension().is_some_and(|it| it == "img") {
            let other = File::open(path)?;
            if other.try_lock().is_ok() {
                page_cache::evict(&other)?;
            }
        }
    }
    Ok(())
}

pub struct Disk {
    pub kind: DiskKind,
    pub device: PathBuf,
    sysfs: PathBuf,
    /// Queue settings outlive an attachment, so they are put back.
    former_settings: Vec<(&'static str, String)>,
    /// The loop device detaches itself when this is closed, however the benchmark ends.
    _attachment: File,
    served: Option<Served>,
}

impl Disk {
    pub fn attach(rig: &Rig, kind: DiskKind, image: &Path) -> Result<Self> {
        Self::attach_for(rig, kind, image, Access::Read)
    }

    pub fn attach_for(rig: &Rig, kind: DiskKind, image: &Path, access: Access) -> Result<Self> {
        let served = kind.model().map(|model| Served::start(rig, model, image)).transpose()?;
        let device = PathBuf::from(
            Command::new("losetup")
                .args(["--find", "--show", "--direct-io=on"])
                .args((access == Access::Read).then_some("--read-only"))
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
            kind,
            device,
            former_settings: queue_settings(&sysfs)?,
            sysfs,
            _attachment: attachment,
            served,
        };
        let modelled =
            |values: [&str; 3]| SETTINGS.into_iter().zip(values.map(String::from)).collect();
        let settings = match kind {
            DiskKind::Hdd => modelled(["1", "mq-deadline", "128"]),
            DiskKind::Hdd2560 => modelled(["1", "mq-deadline", "2560"]),
            DiskKind::Cloud | DiskKind::CloudFast | DiskKind::Ssd | DiskKind::Lazy => {
                modelled(["0", "none", "128"])
            }
            DiskKind::Own | DiskKind::Share => {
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

    /// Flushes the device's buffers, and restores a lazy volume.
    pub fn make_cold(&self) -> Result<()> {
        Command::new("blockdev").arg("--flushbufs").arg(&self.device).run()?;
        self.served.iter().try_for_each(|served| served.order("restore"))
    }

    /// Has the kernel read no more than is asked for from the ext4 that is mounted from this disk,
    /// and returns the file in which those reads are logged from now on.
    pub fn log_exact_reads(&mut self) -> Result<PathBuf> {
        self.configure(&[("read_ahead_kb", "0".into())])?;
        let name = self.device.strip_prefix("/dev")?;
        fs::write(Path::new("/sys/fs/ext4").join(name).join("inode_readahead_blks"), "0")?;
        let served = self.served.as_ref().context("only a modelled disk has a log")?;
        served.order("log")?;
        Ok(served.mount.path().with_extension("log"))
    }

    pub fn reads(&self) -> Result<Reads> {
        let [requests, sectors] = self.statistics([0, 2])?;
        Ok(Reads { requests, bytes: sectors * 512 })
    }

    pub fn requests_in_flight(&self) -> Result<u64> {
        self.statistics([8]).map(|[in_flight]| in_flight)
    }

    fn statistics<const N: usize>(&self, columns: [usize; N]) -> Result<[u64; N]> {
        let stat = fs::read_to_string(self.sysfs.join("stat"))?;
        let all = stat.split_whitespace().map(str::parse).collect::<Result<Vec<u64>, _>>()?;
        ensure!(columns.iter().all(|&column| column < all.len()), "short device statistics");
        Ok(columns.map(|column| all[column]))
    }

    /// Waits until nothing has been read for `quiet`, but no longer than `limit`.
    pub fn settle(&self, quiet: Duration, limit: Duration) -> Result<()> {
        let start = Instant::now();
        let (mut reads, mut changed) = (self.reads()?, start);
        while changed.elapsed() < quiet && start.elapsed() < limit {
            pause(quiet / 8)?;
            let now = self.reads()?;
            if now != reads || self.requests_in_flight()? > 0 {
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
