//! Block devices, through sysfs and their nodes.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::pseudo_file::{self, malformed, naming};
use crate::types::{Bytes, DeviceNumber};

/// The topmost block device under a filesystem.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk {
    /// The whole disk's kernel name.
    pub name: String,
    /// The whole disk's.
    pub number: DeviceNumber,
    sysfs: PathBuf,
    /// The partition, or the disk itself.
    filesystem: DeviceNumber,
    node: PathBuf,
    /// Changes when a loop device or a drive gets another medium.
    sequence: Option<u64>,
}

impl Disk {
    pub fn under(root: &Path, filesystem: DeviceNumber) -> io::Result<Self> {
        let link = root.join(format!("sys/dev/block/{filesystem}"));
        let own = fs::canonicalize(&link).map_err(|error| naming(&link, &error))?;
        let is_partition = own.join("partition").exists();
        let sysfs = own.parent().filter(|_| is_partition).unwrap_or(&own).to_owned();
        let number_file = sysfs.join("dev");
        let number = DeviceNumber::parse(&pseudo_file::read(&number_file)?);
        Ok(Self {
            name: sysfs.file_name().unwrap_or_default().display().to_string(),
            number: number.ok_or_else(|| malformed(&number_file, "a device number"))?,
            filesystem,
            node: root.join("dev").join(own.file_name().unwrap_or_default()),
            sequence: pseudo_file::value(&sysfs.join("diskseq")).ok(),
            sysfs,
        })
    }

    pub fn claims_to_spin(&self) -> bool {
        pseudo_file::value(&self.sysfs.join("queue/rotational")).is_ok_and(|flag: u8| flag == 1)
    }

    pub fn is_suspended(&self) -> bool {
        let status = pseudo_file::read(&self.sysfs.join("device/power/runtime_status"));
        status.is_ok_and(|status| status.starts_with("suspend"))
    }

    pub fn largest_request(&self) -> io::Result<Bytes> {
        pseudo_file::value(&self.sysfs.join("queue/max_sectors_kb")).map(Bytes::kib)
    }

    /// The mean since boot, which includes time spent queueing.
    pub fn mean_latency(&self) -> io::Result<Duration> {
        let path = self.sysfs.join("stat");
        let stat = pseudo_file::read(&path)?;
        let field = |index| stat.split_whitespace().nth(index)?.parse::<u64>().ok();
        let mean_us = field(0).zip(field(3)).and_then(|(reads, ms)| (ms * 1000).checked_div(reads));
        mean_us.map(Duration::from_micros).ok_or_else(|| malformed(&path, "any read"))
    }

    /// Opens the filesystem's own device, for reading only.
    pub fn open(&self, flags: libc::c_int) -> io::Result<File> {
        let named = |error| naming(&self.node, &error);
        let status = fs::metadata(&self.node).map_err(named)?;
        if !status.file_type().is_block_device()
            || DeviceNumber::from_stat(status.rdev()) != self.filesystem
        {
            return Err(named(io::Error::other(format!("it is not device {}", self.filesystem))));
        }
        File::options().read(true).custom_flags(flags).open(&self.node).map_err(named)
    }
}
