//! The records that carry paths, taken apart.

use prefetchd_common::{OVERLAYFS_MAGIC, PathRecord, flag};

use crate::types::{DeviceNumber, FileStamp};

/// btrfs, overlayfs, ZFS, bcachefs and EROFS, which are local though their device is anonymous.
const LOCAL_MAGICS: [u32; 5] =
    [0x9123_683e, OVERLAYFS_MAGIC, 0x2fc1_2fc1, 0xca45_1a4e, 0xe0f5_e1e2];
const FUSE_MAGIC: u32 = 0x6573_5546;

/// A [`PathRecord`] and what follows it.
pub struct Sighting<'a> {
    pub record: PathRecord,
    pub within_filesystem: Vec<u8>,
    pub seen: Vec<u8>,
    pub text: &'a [u8],
}

impl<'a> Sighting<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (record, tail) = bytes.split_at_checked(size_of::<PathRecord>())?;
        let record: PathRecord = bytemuck::pod_read_unaligned(record);
        let (within, tail) = tail.split_at_checked(record.filesystem_path_len as usize)?;
        let (seen, text) = tail.split_at_checked(record.seen_path_len as usize)?;
        let within_filesystem = root_first(within);
        let seen = if record.header.flags & flag::ONE_PATH == 0 {
            root_first(seen)
        } else {
            within_filesystem.clone()
        };
        Some(Self { record, within_filesystem, seen, text })
    }

    pub fn has(&self, flag: u16) -> bool {
        self.record.header.flags & flag != 0
    }

    pub fn stamp(&self) -> FileStamp {
        FileStamp::new(self.record.size_bytes, self.record.modified_unix_s)
    }

    pub fn is_local(&self) -> bool {
        let magic = self.record.filesystem_magic;
        magic != FUSE_MAGIC
            && (!DeviceNumber(self.record.device).is_anonymous() || LOCAL_MAGICS.contains(&magic))
    }
}

fn root_first(leaf_first: &[u8]) -> Vec<u8> {
    let mut path = Vec::with_capacity(leaf_first.len());
    for component in leaf_first.rsplit(|&byte| byte == 0).filter(|component| !component.is_empty())
    {
        path.push(b'/');
        path.extend_from_slice(component);
    }
    path
}
