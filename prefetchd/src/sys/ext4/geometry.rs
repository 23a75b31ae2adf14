//! Where an ext4 filesystem keeps its inodes. The layout is in the kernel's
//! `Documentation/filesystems/ext4`.

use std::io;

use crate::types::Bytes;

const SUPERBLOCK_AT: u64 = 1024;
const MAGIC: u32 = 0xef53;
const COMPAT_SPARSE_SUPER2: u32 = 0x200;
const INCOMPAT_META_BG: u32 = 0x10;
const INCOMPAT_64BIT: u32 = 0x80;
const RO_COMPAT_SPARSE_SUPER: u32 = 0x1;
/// Of 64 KiB, as a shift of 1 KiB.
const LARGEST_BLOCK: u32 = 6;

/// Fills a buffer from a position of the device.
pub trait ReadAt: Fn(&mut [u8], u64) -> io::Result<()> {}

impl<T: Fn(&mut [u8], u64) -> io::Result<()>> ReadAt for T {}

/// The groups that begin with a copy of the superblock.
enum Backups {
    Every,
    /// Group 1, and the powers of 3, 5 and 7.
    Sparse,
    Listed([u64; 2]),
}

impl Backups {
    fn include(&self, group: u64) -> bool {
        match self {
            Self::Every => true,
            Self::Sparse => [3u64, 5, 7]
                .iter()
                .any(|base| group.checked_ilog(*base).is_none_or(|power| base.pow(power) == group)),
            Self::Listed(groups) => groups.contains(&group),
        }
    }
}

pub struct Geometry {
    pub uuid: [u8; 16],
    pub inode_size: Bytes,
    inodes: u64,
    inodes_per_group: u64,
    block_size: u64,
    first_data_block: u64,
    blocks_per_group: u64,
    descriptor_size: u64,
    /// Descriptor blocks from this one on lie in the groups that they describe.
    first_scattered_descriptors: u64,
    backups: Backups,
}

fn word(bytes: &[u8], at: usize) -> u32 {
    bytes[at..].first_chunk().map_or(0, |&word| u32::from_le_bytes(word))
}

fn invalid(fault: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, fault)
}

impl Geometry {
    pub fn read(device: impl ReadAt) -> io::Result<Self> {
        let mut superblock = [0; 1024];
        device(&mut superblock, SUPERBLOCK_AT)?;
        let field = |at| word(&superblock, at);
        if field(0x38) & 0xffff != MAGIC || field(0x18) > LARGEST_BLOCK {
            return Err(invalid("it has no ext4 superblock"));
        }
        let is_first_revision = field(0x4c) == 0;
        let has = |incompatible| field(0x60) & incompatible != 0;
        let geometry = Self {
            uuid: std::array::from_fn(|index| superblock[0x68 + index]),
            inode_size: Bytes(if is_first_revision { 128 } else { (field(0x58) & 0xffff).into() }),
            inodes: field(0x00).into(),
            inodes_per_group: field(0x28).into(),
            block_size: 1024 << field(0x18),
            first_data_block: field(0x14).into(),
            blocks_per_group: field(0x20).into(),
            descriptor_size: if has(INCOMPAT_64BIT) { (field(0xfc) >> 16).into() } else { 32 },
            first_scattered_descriptors: if has(INCOMPAT_META_BG) {
                // The first follows the superblock either way.
                field(0x104).max(1).into()
            } else {
                u64::MAX
            },
            backups: if field(0x5c) & COMPAT_SPARSE_SUPER2 != 0 {
                Backups::Listed([field(0x24c).into(), field(0x250).into()])
            } else if field(0x64) & RO_COMPAT_SPARSE_SUPER != 0 {
                Backups::Sparse
            } else {
                Backups::Every
            },
        };
        let fits_a_block = |size: u64, least| {
            size.is_power_of_two() && (least..=geometry.block_size).contains(&size)
        };
        let is_sane = geometry.inodes_per_group > 0
            && fits_a_block(geometry.inode_size.0, 128)
            && fits_a_block(geometry.descriptor_size, 32);
        if is_sane { Ok(geometry) } else { Err(invalid("its ext4 superblock is damaged")) }
    }

    /// The position of `inode` on the device.
    pub fn locate_inode(&self, inode: u64, device: impl ReadAt) -> io::Result<Bytes> {
        if !(1..=self.inodes).contains(&inode) {
            return Err(invalid("it has no such inode"));
        }
        let group = (inode - 1) / self.inodes_per_group;
        let within_table = (inode - 1) % self.inodes_per_group * self.inode_size.0;
        let mut descriptor = [0; 64];
        let known_part = self.descriptor_size.min(64) as usize;
        device(&mut descriptor[..known_part], self.locate_descriptor(group)?.0)?;
        let table = u64::from(word(&descriptor, 0x28)) << 32 | u64::from(word(&descriptor, 0x08));
        self.position(table, within_table)
    }

    fn locate_descriptor(&self, group: u64) -> io::Result<Bytes> {
        let per_block = self.block_size / self.descriptor_size;
        let block = if group / per_block < self.first_scattered_descriptors {
            SUPERBLOCK_AT / self.block_size + 1 + group / per_block
        } else {
            // Three numbers of 32 bits, which cannot overflow.
            let host = group - group % per_block;
            let first_block = self.first_data_block + host * self.blocks_per_group;
            first_block + u64::from(self.backups.include(host))
        };
        self.position(block, group % per_block * self.descriptor_size)
    }

    fn position(&self, block: u64, offset: u64) -> io::Result<Bytes> {
        let position = block.checked_mul(self.block_size).and_then(|at| at.checked_add(offset));
        position.map(Bytes).ok_or_else(|| invalid("a block's number is beyond any device"))
    }
}
