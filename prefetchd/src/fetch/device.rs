//! The disk under a mount: what it is, how fast, and whether it may be disturbed.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use parking_lot::Mutex;

use super::monitor::Monitor;
use crate::plan::Speed;
use crate::sys::block::Disk;
use crate::sys::ext4::Volume;
use crate::sys::mounts::{Mount, Mounts};
use crate::sys::page_cache::PageCache;
use crate::sys::pseudo_file::root;
use crate::types::{Bytes, DeviceClass, DeviceNumber, Probability};

/// What the kernel reads of one request on any filesystem with default settings.
pub const SAFE_REQUEST: Bytes = Bytes::kib(128);
const LARGEST_REQUEST: Bytes = Bytes::mib(1);
const MAX_DEVICES: usize = 256;
/// A measurement taken on a busy machine errs on the slow side, so none is kept for ever.
const SPEED_LIFETIME: Duration = Duration::from_secs(3600);
/// Drives are set to spin down after five idle minutes or more, and Linux does not know when they have.
const SURELY_AWAKE_FOR: Duration = Duration::from_secs(120);

/// `[devices]`.
type Overrides = BTreeMap<String, DeviceClass>;

pub struct Device {
    /// The whole disk's kernel name, or the filesystem's type where there is no disk.
    pub name: String,
    pub largest_request: Bytes,
    disk: Option<Disk>,
    speed: Mutex<Option<(Instant, Speed)>>,
    last_read: Mutex<Option<Instant>>,
}

impl Device {
    fn new(disk: Option<Disk>, mount: &Mount) -> Self {
        let largest_request = disk.as_ref().and_then(|disk| disk.largest_request().ok());
        Self {
            name: disk.as_ref().map_or(&mount.fs_type, |disk| &disk.name).clone(),
            largest_request: largest_request.unwrap_or(SAFE_REQUEST).min(LARGEST_REQUEST),
            disk,
            speed: Mutex::default(),
            last_read: Mutex::default(),
        }
    }

    /// The most that one request to a file on `mount` may ask for.
    pub fn largest_request_on(&self, mount: &Mount) -> Bytes {
        let limit = if mount.device.is_anonymous() { SAFE_REQUEST } else { LARGEST_REQUEST };
        self.largest_request.min(limit)
    }

    /// Measures it if need be, which takes a few reads.
    pub fn speed(&self, overrides: &Overrides) -> Speed {
        if let Some(speed) = self.known_speed(overrides) {
            return speed;
        }
        let measured = self.disk.as_ref().and_then(|disk| {
            let latency = time_reads(disk).or_else(|error| {
                tracing::debug!("cannot time {}: {error}", self.name);
                disk.mean_latency()
            });
            Some(Speed::measured(latency.ok()?, disk.claims_to_spin()))
        });
        let speed = measured.unwrap_or(Speed::typical(DeviceClass::Limited));
        tracing::debug!("{} is {:?}, at {:?} a read", self.name, speed.class, speed.latency);
        *self.speed.lock() = Some((Instant::now(), speed));
        speed
    }

    pub fn known_speed(&self, overrides: &Overrides) -> Option<Speed> {
        let measured = self.speed.lock().filter(|(then, _)| then.elapsed() < SPEED_LIFETIME);
        let configured = overrides.get(&self.name).map(|&class| Speed::typical(class));
        configured.or(measured.map(|(_, speed)| speed))
    }

    pub fn utilisation(&self, speed: Speed, monitor: &dyn Monitor) -> Probability {
        let demand = self.disk.as_ref().and_then(|disk| monitor.demand(disk.number));
        demand.map_or(Probability::NEVER, |demand| speed.utilisation(demand))
    }

    pub fn note_read(&self) {
        *self.last_read.lock() = Some(Instant::now());
    }

    pub fn may_be_asleep(&self, overrides: &Overrides, monitor: &dyn Monitor) -> bool {
        let Some(disk) = &self.disk else { return false };
        let spins = self
            .known_speed(overrides)
            .map_or_else(|| disk.claims_to_spin(), |speed| speed.class == DeviceClass::Spinning);
        let ours = self.last_read.lock().map(|last| last.elapsed());
        let others = monitor.demand(disk.number).map(|demand| demand.idle);
        let idle = ours.into_iter().chain(others).min();
        disk.is_suspended() || (spins && idle.is_none_or(|idle| idle > SURELY_AWAKE_FOR))
    }

    /// The metadata of the filesystem, or `None` if it is not ext4.
    pub fn volume(&self, mount: &Mount) -> io::Result<Option<Volume>> {
        let is_ext4 = matches!(&*mount.fs_type, "ext4" | "ext3");
        let Some(disk) = self.disk.as_ref().filter(|_| is_ext4) else { return Ok(None) };
        let mut file = disk.open(0)?;
        let size = Bytes(file.seek(SeekFrom::End(0))?);
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM)?;
        Volume::read(PageCache { file, size, is_stacked: false }).map(Some)
    }
}

/// The quickest of a few small reads from far apart, since any one may wait behind others'. That is
/// the latency of the whole stack, so partitions, loop, md and device-mapper need no unpicking.
fn time_reads(disk: &Disk) -> io::Result<Duration> {
    #[repr(align(4096))]
    struct Block([u8; 4096]);
    let mut file = disk.open(libc::O_DIRECT)?;
    let blocks = file.seek(SeekFrom::End(0))? / 4096;
    // A launch is waiting. Taking a disk to spin when it does not is the costly mistake.
    let patience = Duration::from_millis(if disk.claims_to_spin() { 15 } else { 3 });
    let began = Instant::now();
    let mut quickest = Duration::MAX;
    for sevenths in [6, 1, 4, 2, 5, 3] {
        let start = Instant::now();
        file.read_exact_at(&mut Block([0; 4096]).0, blocks * sevenths / 7 * 4096)?;
        quickest = quickest.min(start.elapsed());
        if quickest < Speed::FAST_BELOW || began.elapsed() > patience {
            break;
        }
    }
    Ok(quickest)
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
        // A device can go away under a mount. It is then read as one of which nothing is known.
        let disk = number.and_then(|number| Disk::under(root(), number).ok());
        let mut devices = self.0.lock();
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
        let devices = self.0.lock();
        let by_name: BTreeMap<_, _> =
            devices.values().map(|device| (&device.name, device)).collect();
        by_name.into_values().cloned().collect()
    }
}

/// btrfs gives its mounts anonymous numbers, and names the real device as their source.
fn source_device(mount: &Mount) -> Option<DeviceNumber> {
    if mount.fs_type != "btrfs" || !mount.source.starts_with(b"/dev/") {
        return None;
    }
    let status = fs::metadata(std::ffi::OsStr::from_bytes(&mount.source)).ok()?;
    status.file_type().is_block_device().then(|| DeviceNumber::from_stat(status.rdev()))
}
