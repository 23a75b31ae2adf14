//! A device's `read_ahead_kb`. Only `try --exact` changes it.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::mounts::Mount;

/// The file in sysfs that sets the read-ahead of files on `mount`, if that is on a block device.
pub fn setting_of(mount: &Mount) -> Option<PathBuf> {
    let owners = if mount.fs_type == "btrfs" {
        // It has a setting of its own, for all of its devices.
        let device = fs::canonicalize(std::ffi::OsStr::from_bytes(&mount.source)).ok()?;
        let member = Path::new("devices").join(device.file_name()?);
        let filesystems = fs::read_dir("/sys/fs/btrfs").ok()?.flatten().map(|entry| entry.path());
        filesystems.filter(|filesystem| filesystem.join(&member).exists()).collect()
    } else {
        // A partition has that of its disk.
        let device = PathBuf::from(format!("/sys/dev/block/{}", mount.device));
        vec![device.join(".."), device]
    };
    owners.iter().find_map(|owner| fs::canonicalize(owner.join("bdi/read_ahead_kb")).ok())
}
