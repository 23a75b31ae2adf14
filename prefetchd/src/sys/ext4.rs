//! An ext4 filesystem's metadata, through its block device. Strictly read-only.
//!
//! ext4 keeps inode and directory blocks in the block device's page cache. Look-ups read them one
//! at a time, each waiting for the last; read through the device, they arrive in one sorted sweep.
//! The layout is in the kernel's `Documentation/filesystems/ext4`.

use std::io;
use std::os::unix::fs::FileExt;

use super::page_cache::PageCache;
use crate::types::{Bytes, PageRange};

const SUPERBLOCK_AT: u64 = 1024;
const MAGIC: u32 = 0xef53;
const INCOMPAT_META_BG: u32 = 0x10;
const INCOMPAT_64BIT: u32 = 0x80;

pub struct Volume {
    pub device: PageCache,
    pub uuid: [u8; 16],
    block_size: u64,
    first_data_block: u64,
    blocks_per_group: u64,
    inodes_per_group: u64,
    inode_size: u64,
    descriptor_size: u64,
    /// Descriptor blocks from this one on lie in the groups that they describe.
    first_scattered_descriptors: u64,
}

fn word(bytes: &[u8], at: usize) -> u32 {
    bytes[at..].first_chunk().map_or(0, |&word| u32::from_le_bytes(word))
}

impl Volume {
    /// The superblock and the group descriptors stay cached while it is mounted, so this is no I/O.
    pub fn read(device: PageCache) -> io::Result<Self> {
        let mut superblock = [0; 1024];
        device.file.read_exact_at(&mut superblock, SUPERBLOCK_AT)?;
        let field = |at| word(&superblock, at);
        let has = |feature| field(0x60) & feature != 0;
        let volume = Self {
            uuid: std::array::from_fn(|index| superblock[0x68 + index]),
            block_size: 1024 << field(0x18).min(6),
            first_data_block: field(0x14).into(),
            blocks_per_group: field(0x20).into(),
            inodes_per_group: field(0x28).into(),
            inode_size: (field(0x58) & 0xffff).into(),
            descriptor_size: if has(INCOMPAT_64BIT) { (field(0xfc) >> 16).into() } else { 32 },
            first_scattered_descriptors: if has(INCOMPAT_META_BG) {
                field(0x104).max(1).into()
            } else {
                u64::MAX
            },
            device,
        };
        let is_sane = volume.inodes_per_group > 0
            && (32..=volume.block_size).contains(&volume.descriptor_size);
        if field(0x38) & 0xffff != MAGIC || !is_sane {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "it has no ext4 superblock"));
        }
        Ok(volume)
    }

    /// The pages of the device that hold `inode`.
    pub fn locate_inode(&self, inode: u64) -> Option<PageRange> {
        let index = u64::from(u32::try_from(inode).ok()?.checked_sub(1)?);
        let table =
            self.inode_table(index / self.inodes_per_group)?.checked_mul(self.block_size)?;
        let position = table.checked_add(index % self.inodes_per_group * self.inode_size)?;
        Some(PageRange::covering(Bytes(position), Bytes(self.inode_size)))
    }

    fn inode_table(&self, group: u64) -> Option<u64> {
        let per_block = self.block_size / self.descriptor_size;
        let block = if group / per_block < self.first_scattered_descriptors {
            SUPERBLOCK_AT / self.block_size + 1 + group / per_block
        } else {
            self.first_data_block + (group - group % per_block) * self.blocks_per_group
        };
        let position = block
            .checked_mul(self.block_size)?
            .checked_add(group % per_block * self.descriptor_size)?;
        let mut descriptor = [0; 64];
        self.device
            .file
            .read_exact_at(&mut descriptor[..self.descriptor_size.min(64) as usize], position)
            .ok()?;
        Some(u64::from(word(&descriptor, 0x28)) << 32 | u64::from(word(&descriptor, 0x08)))
    }
}
