//! What the probes ask of an inode and its filesystem.

use prefetchd_common::OVERLAYFS_MAGIC;

use crate::globals::OFFSETS;
use crate::kernel::{Head, read};

const S_IFMT: u16 = 0o170_000;
const S_IFREG: u16 = 0o100_000;
const S_IFDIR: u16 = 0o040_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Inode(pub u64);

impl Inode {
    /// Costs as much as any one of the other methods.
    #[inline(always)]
    pub fn stat(self) -> Stat {
        let head = Head::<14>::of(self.0);
        Stat {
            mode: head.read(self.0, &OFFSETS.inode_mode),
            links: head.read(self.0, &OFFSETS.inode_links),
            number: head.read(self.0, &OFFSETS.inode_number),
            size_bytes: head.read(self.0, &OFFSETS.inode_size),
            modified_unix_s: head.read(self.0, &OFFSETS.inode_modified_s),
            superblock: head.read(self.0, &OFFSETS.inode_superblock),
        }
    }

    #[inline(always)]
    pub fn is_regular(self) -> bool {
        read::<u16>(self.0, &OFFSETS.inode_mode) & S_IFMT == S_IFREG
    }

    #[inline(always)]
    pub fn size_bytes(self) -> u64 {
        read(self.0, &OFFSETS.inode_size)
    }

    /// Unique even across btrfs subvolumes, and unlikely to survive the reuse of this memory.
    #[inline(always)]
    pub fn token(self) -> u64 {
        self.0 ^ read::<u64>(self.0, &OFFSETS.inode_number).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

pub struct Stat {
    pub mode: u16,
    links: u32,
    pub number: u64,
    pub size_bytes: u64,
    pub modified_unix_s: i64,
    superblock: u64,
}

impl Stat {
    #[inline(always)]
    pub fn is_regular(&self) -> bool {
        self.mode & S_IFMT == S_IFREG
    }

    #[inline(always)]
    pub fn is_directory(&self) -> bool {
        self.mode & S_IFMT == S_IFDIR
    }

    #[inline(always)]
    pub fn device(&self) -> u32 {
        read(self.superblock, &OFFSETS.superblock_device)
    }

    #[inline(always)]
    pub fn filesystem_magic(&self) -> u32 {
        read::<u64>(self.superblock, &OFFSETS.superblock_magic) as u32
    }

    /// Has a name to be found by, and storage to be read from. procfs, tmpfs and their like all
    /// share the one `backing_dev_info` that has no device.
    #[inline(always)]
    pub fn is_cacheable(&self) -> bool {
        let backing = read(self.superblock, &OFFSETS.superblock_backing);
        let is_stored = read::<u64>(backing, &OFFSETS.backing_device) != 0;
        self.links != 0 && (is_stored || self.filesystem_magic() == OVERLAYFS_MAGIC)
    }
}
