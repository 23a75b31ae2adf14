//! An ext4 filesystem's metadata, through its block device. Strictly read-only.
//!
//! ext4 keeps inode and directory blocks in the block device's page cache. Look-ups read them one
//! at a time, each waiting for the last; read through the device, they arrive in one sorted sweep.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod geometry;
#[cfg(test)]
mod tests;

use std::io;
use std::os::unix::fs::FileExt;

use self::geometry::Geometry;
use super::block::Disk;
use super::mounts::Mount;
use super::page_cache::PageCache;
use crate::types::PageRange;

pub struct Volume {
    pub device: PageCache,
    pub uuid: [u8; 16],
    geometry: Geometry,
}

impl Volume {
    /// The one that `mount` has on `disk`, or `None` if that is not ext4.
    pub fn open(disk: Option<&Disk>, mount: &Mount) -> io::Result<Option<Self>> {
        let disk = disk.filter(|_| matches!(&*mount.fs_type, "ext4" | "ext3"));
        disk.map(|disk| Self::read(disk.open_cache()?)).transpose()
    }

    /// The superblock and the group descriptors stay cached while it is mounted, so this is no I/O.
    fn read(device: PageCache) -> io::Result<Self> {
        let geometry = Geometry::read(|buffer, at| device.file.read_exact_at(buffer, at))?;
        Ok(Self { device, uuid: geometry.uuid, geometry })
    }

    /// The pages of the device that hold `inode`, if that can be told. It is only ever a hint.
    pub fn locate_inode(&self, inode: u64) -> Option<PageRange> {
        let read = |buffer: &mut [u8], at| self.device.file.read_exact_at(buffer, at);
        let position = self.geometry.locate_inode(inode, read).ok()?;
        let pages = PageRange::covering(position, self.geometry.inode_size);
        // Pages are numbered up to 16 TiB.
        (position < self.device.size && !pages.is_empty()).then_some(pages)
    }
}
