//! What lies beneath a filesystem, where its own reads come one at a time and ours need not.

use std::io;

use super::device::Device;
use super::task::Task;
use crate::predict::Item;
use crate::sys::ext4;
use crate::sys::mounts::Mount;
use crate::sys::page_cache::PageCache;
use crate::types::{FileName, PageSet, Reach, VolumeLayout};

pub enum Volume {
    /// The block device, whose page cache holds the inodes and directories.
    Ext4(ext4::Volume),
    /// The file behind a loop device that holds a squashfs, as a snap is mounted.
    Image { file: PageCache, id: [u8; 16], was_cached: PageSet },
}

impl Volume {
    /// `None` if the filesystem is of neither kind.
    pub fn open(task: &Task, device: &Device, mount: &Mount) -> io::Result<Option<Self>> {
        match device.loop_file().filter(|_| mount.fs_type == "squashfs") {
            Some(path) => Ok(Self::open_image(task, path)),
            None => Ok(device.ext4(mount)?.map(Self::Ext4)),
        }
    }

    fn open_image(task: &Task, path: &[u8]) -> Option<Self> {
        let item = Item::named(FileName::host(path));
        let opened = task.open_file(&item, Reach::Device).ok()?;
        let id = u128::from(opened.cache.size.0) << 64 | u128::from(opened.stamp.0);
        let was_cached = opened.cache.resident();
        Some(Self::Image { file: opened.cache, id: id.to_be_bytes(), was_cached })
    }

    /// What a [`VolumeLayout`] knows it by.
    pub fn id(&self) -> [u8; 16] {
        match self {
            Self::Ext4(volume) => volume.uuid,
            Self::Image { id, .. } => *id,
        }
    }

    pub fn cache(&self) -> &PageCache {
        match self {
            Self::Ext4(volume) => &volume.device,
            Self::Image { file, .. } => file,
        }
    }

    /// What may be read of `layout`, in rounds. An image is a file, so any of it may.
    pub fn sweep(&self, layout: &PageSet) -> Box<dyn Iterator<Item = PageSet> + '_> {
        match self {
            Self::Ext4(volume) => Box::new(volume.sweep(layout)),
            Self::Image { .. } => Box::new(std::iter::once(layout.clone())),
        }
    }

    /// The pages of an image that have been read since it was opened. The loop device's worker reads
    /// them, so they are no launch's misses.
    pub fn pages_read(&self) -> Option<VolumeLayout> {
        let Self::Image { file, id, was_cached } = self else { return None };
        Some(VolumeLayout { uuid: *id, metadata: file.resident().without(was_cached) })
    }
}
