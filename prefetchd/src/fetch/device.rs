//! The disk under a mount: what it is, how fast, and whether it may be disturbed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::cache::Cached;
use super::ext4::Volume;
use crate::config::DeviceClass;
use crate::mounts::{DeviceNumber, Mount, Mounts};
use crate::observe::Gauges;
use crate::plan::load::Speed;
use crate::types::{Bytes, Probability};

/// What the kernel reads of one request on any filesystem with default settings.
const SAFE_PIECE: Bytes = Bytes::kib(128);
const LARGEST_PIECE: Bytes = Bytes::mib(1);
const MAX_DEVICES: usize = 256;
/// A measurement taken on a busy machine errs on the slow side, so none is kept for ever.
const SPEED_LIFETIME: Duration = Duration::from_secs(3600);
/// Drives are set to spin down after five idle minutes or more, and Linux does not know when they have.
const SURELY_AWAKE_FOR: Duration = Duration::from_secs(120);

pub struct Device {
    /// The whole disk's kernel name, or the filesystem's type where there is no disk.
    pub name: String,
    /// The most that one request may ask for.
    pub piece: Bytes,
    disk: Option<Disk>,
    speed: Mutex<Option<(Instant, Speed)>>,
    last_read: Mutex<Option<Instant>>,
}

/// The topmost block device of a stack. Its latency is that of the whole stack, so partitions, loop,
/// md and device-mapper need no further unpicking.
#[derive(PartialEq, Eq)]
struct Disk {
    sysfs: PathBuf,
    number: DeviceNumber,
    /// The partition, or the disk itself.
    filesystem: DeviceNumber,
    /// Changes when a loop device or a drive gets another medium.
    sequence: Option<u64>,
}

impl Disk {
    fn find(filesystem: DeviceNumber) -> Option<Self> {
        let own = PathBuf::from(format!("/sys/dev/block/{filesystem}"));
        let sysfs = if own.join("partition").exists() { own.join("..") } else { own };
        let number = DeviceNumber::parse(&fs::read_to_string(sysfs.join("dev")).ok()?)?;
        Some(Self { sequence: attribute(&sysfs, "diskseq"), sysfs, number, filesystem })
    }

    fn claims_to_spin(&self) -> bool {
        attribute(&self.sysfs, "queue/rotational") == Some(1)
    }

    fn open(&self, flags: libc::c_int) -> Option<File> {
        let link = fs::read_link(format!("/sys/dev/block/{}", self.filesystem)).ok()?;
        let node = Path::new("/dev").join(link.file_name()?);
        let status = fs::metadata(&node).ok()?;
        let is_ours = status.file_type().is_block_device()
            && DeviceNumber::from_stat(status.rdev()) == self.filesystem;
        is_ours.then(|| File::options().read(true).custom_flags(flags).open(node).ok())?
    }

    /// The quickest of a few small reads from far apart, since any one may wait behind others'.
    fn time_reads(&self) -> Option<Duration> {
        #[repr(align(4096))]
        struct Block([u8; 4096]);
        let mut file = self.open(libc::O_DIRECT)?;
        let blocks = file.seek(SeekFrom::End(0)).ok()? / 4096;
        let (mut quickest, mut spent) = (Duration::MAX, Duration::ZERO);
        // A launch is waiting. Taking a disk to spin when it does not is the costly mistake.
        let patience = Duration::from_millis(if self.claims_to_spin() { 15 } else { 3 });
        for sevenths in [6, 1, 4, 2, 5, 3] {
            let start = Instant::now();
            file.read_exact_at(&mut Block([0; 4096]).0, blocks * sevenths / 7 * 4096).ok()?;
            (quickest, spent) = (quickest.min(start.elapsed()), spent + start.elapsed());
            if quickest < Speed::FAST_BELOW || spent > patience {
                break;
            }
        }
        Some(quickest)
    }

    /// The mean since boot, which includes time spent queueing.
    fn mean_latency(&self) -> Option<Duration> {
        let stat = fs::read_to_string(self.sysfs.join("stat")).ok()?;
        let field = |index| stat.split_whitespace().nth(index)?.parse::<u64>().ok();
        Some(Duration::from_micros((field(3)? * 1000).checked_div(field(0)?)?))
    }
}

fn attribute(sysfs: &Path, name: &str) -> Option<u64> {
    fs::read_to_string(sysfs.join(name)).ok()?.trim().parse().ok()
}

impl Device {
    fn new(disk: Option<Disk>, mount: &Mount) -> Self {
        let name = disk.as_ref().and_then(|disk| {
            Some(fs::canonicalize(&disk.sysfs).ok()?.file_name()?.to_str()?.to_owned())
        });
        let piece = disk.as_ref().and_then(|disk| attribute(&disk.sysfs, "queue/max_sectors_kb"));
        Self {
            name: name.unwrap_or_else(|| mount.fs_type.clone()),
            piece: piece.map_or(SAFE_PIECE, Bytes::kib).min(LARGEST_PIECE),
            disk,
            speed: Mutex::default(),
            last_read: Mutex::default(),
        }
    }

    /// The most that one request to a file on `mount` may ask for.
    pub fn piece_for(&self, mount: &Mount) -> Bytes {
        if mount.device.is_anonymous() { self.piece.min(SAFE_PIECE) } else { self.piece }
    }

    /// Measures it if need be, which takes a few reads.
    pub fn speed(&self, overrides: &BTreeMap<String, DeviceClass>) -> Speed {
        if let Some(speed) = self.known_speed(overrides) {
            return speed;
        }
        let measured = self.disk.as_ref().and_then(|disk| {
            Some(Speed::measured(
                disk.time_reads().or_else(|| disk.mean_latency())?,
                disk.claims_to_spin(),
            ))
        });
        let speed = measured.unwrap_or(Speed::typical(DeviceClass::Limited));
        tracing::debug!("{} is {:?}, at {:?} a read", self.name, speed.class, speed.latency);
        let _ = self.speed.lock().map(|mut held| *held = Some((Instant::now(), speed)));
        speed
    }

    pub fn known_speed(&self, overrides: &BTreeMap<String, DeviceClass>) -> Option<Speed> {
        let measured =
            || self.speed.lock().ok()?.filter(|(then, _)| then.elapsed() < SPEED_LIFETIME);
        overrides
            .get(&self.name)
            .map(|&class| Speed::typical(class))
            .or_else(|| Some(measured()?.1))
    }

    pub fn utilisation(&self, speed: Speed, gauges: &Gauges) -> Probability {
        let demand = self.disk.as_ref().and_then(|disk| gauges.demand(disk.number));
        demand.map_or(Probability::NEVER, |demand| speed.utilisation(demand))
    }

    pub fn note_read(&self) {
        let _ = self.last_read.lock().map(|mut last| *last = Some(Instant::now()));
    }

    pub fn may_be_asleep(
        &self,
        overrides: &BTreeMap<String, DeviceClass>,
        gauges: &Gauges,
    ) -> bool {
        let Some(disk) = &self.disk else { return false };
        let power =
            fs::read_to_string(disk.sysfs.join("device/power/runtime_status")).unwrap_or_default();
        let spins = self
            .known_speed(overrides)
            .map_or_else(|| disk.claims_to_spin(), |speed| speed.class == DeviceClass::Spinning);
        let ours = self.last_read.lock().ok().and_then(|last| last.map(|last| last.elapsed()));
        let idle =
            ours.into_iter().chain(gauges.demand(disk.number).map(|demand| demand.idle)).min();
        power.starts_with("suspend") || (spins && idle.is_none_or(|idle| idle > SURELY_AWAKE_FOR))
    }

    /// The metadata of `mount`, if it is ext4 and its device may be read.
    pub fn volume(&self, mount: &Mount) -> Option<Volume> {
        let disk = self.disk.as_ref().filter(|_| matches!(&*mount.fs_type, "ext4" | "ext3"))?;
        let mut file = disk.open(0)?;
        let size = Bytes(file.seek(SeekFrom::End(0)).ok()?);
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).ok()?;
        Volume::read(Cached { file, size, is_stacked: false })
    }
}

/// By the device number of the filesystem.
#[derive(Default)]
pub struct Devices(Mutex<BTreeMap<DeviceNumber, Arc<Device>>>);

impl Devices {
    pub fn under(&self, mount: &Mount, host: &Mounts) -> Arc<Device> {
        let lower = mount.lowest_layer().and_then(|layer| host.holding(layer));
        let stored = lower.map_or(mount, |lower| lower);
        let number =
            if stored.device.is_anonymous() { source_device(stored) } else { Some(stored.device) };
        let disk = number.and_then(Disk::find);
        let Ok(mut devices) = self.0.lock() else { return Arc::new(Device::new(disk, stored)) };
        let key = number.unwrap_or(stored.device);
        if let Some(known) = devices.get(&key).filter(|known| known.disk == disk) {
            return Arc::clone(known);
        }
        if devices.len() >= MAX_DEVICES {
            devices.clear();
        }
        let device = Arc::new(Device::new(disk, stored));
        devices.insert(key, Arc::clone(&device));
        device
    }

    /// One for each name.
    pub fn all(&self) -> Vec<Arc<Device>> {
        let devices = self.0.lock().map(|devices| devices.values().cloned().collect::<Vec<_>>());
        let by_name: BTreeMap<_, _> = devices
            .unwrap_or_default()
            .into_iter()
            .map(|device| (device.name.clone(), device))
            .collect();
        by_name.into_values().collect()
    }
}

/// btrfs gives its mounts anonymous numbers, and names the real device as their source.
fn source_device(mount: &Mount) -> Option<DeviceNumber> {
    (mount.fs_type == "btrfs" && mount.source.starts_with(b"/dev/")).then_some(())?;
    let status = fs::metadata(std::ffi::OsStr::from_bytes(&mount.source)).ok()?;
    status.file_type().is_block_device().then(|| DeviceNumber::from_stat(status.rdev()))
}
