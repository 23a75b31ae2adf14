//! An ext4 filesystem made up around the names in a trace, which does not say where anything lies.
//!
//! Inodes and data go in order of path, as an installer leaves them. A trace shows few of the files
//! that are there, so room is left for unseen neighbours. The proportions are fitted to the
//! benchmark's image of Debian.

use std::collections::BTreeMap;

use bstr::ByteSlice;
use foldhash::HashMap;
use twox_hash::XxHash3_64;

use super::workload::Workload;
use crate::types::{Bytes, DeviceNumber, Extent, FileId, FileName, PageRange};

pub const DEVICE: DeviceNumber = DeviceNumber(1);
pub const UUID: [u8; 16] = *b"a modelled ext4.";

const INODES_PER_BLOCK: u32 = 16;
/// The default of ext4's `inode_readahead_blks`.
const INODE_READ_AHEAD_BLOCKS: u32 = 32;
const ENTRIES_PER_BLOCK: u32 = 100;
/// How many names there are for each one in the trace.
const NAMES_PER_SEEN: u32 = 4;
/// What lies in the unseen directories next to each one in the trace.
const UNSEEN_INODES_PER_DIRECTORY: u32 = 64;
const UNSEEN_DATA_PER_DIRECTORY: Bytes = Bytes::kib(160);

/// A block of inodes or directory entries, and all that is read when it is missing.
#[derive(Clone, Copy)]
pub struct MetadataBlock {
    pub page: u32,
    pub read_with: PageRange,
}

impl MetadataBlock {
    fn of_directory(page: u32) -> Self {
        Self { page, read_with: PageRange::new(page, page.saturating_add(1)) }
    }

    fn of_inode(inode: u32) -> Self {
        let page = inode / INODES_PER_BLOCK;
        let start = page - page % INODE_READ_AHEAD_BLOCKS;
        Self { page, read_with: PageRange::new(start, start + INODE_READ_AHEAD_BLOCKS) }
    }
}

#[derive(Default)]
struct Inode {
    number: u32,
    /// Indices into the volume's inodes.
    children: BTreeMap<Vec<u8>, usize>,
    is_directory: bool,
    size: Bytes,
    /// Pages of the device.
    blocks: Option<PageRange>,
}

pub struct ModelledVolume {
    /// The root comes first.
    inodes: Vec<Inode>,
    files: HashMap<FileId, usize>,
}

fn components(name: &FileName) -> impl Iterator<Item = &[u8]> {
    name.bytes.split_str("/").filter(|&component| !matches!(component, b"" | b"."))
}

impl ModelledVolume {
    pub fn new(workload: &Workload) -> Self {
        let root = Inode { is_directory: true, ..Inode::default() };
        let mut volume = Self { inodes: vec![root], files: HashMap::default() };
        for name in workload.looked_up() {
            let inode = volume.create(name);
            volume.inodes[inode].is_directory |= name.bytes.ends_with(b"/");
        }
        for (&id, file) in workload.files() {
            let inode = volume.create(&file.name);
            volume.inodes[inode].size = volume.inodes[inode].size.max(file.size);
            volume.files.insert(id, inode);
        }
        volume.allocate();
        volume
    }

    fn create(&mut self, name: &FileName) -> usize {
        components(name).fold(0, |parent, component| {
            let unused = self.inodes.len();
            let parent = &mut self.inodes[parent];
            parent.is_directory = true;
            let child = *parent.children.entry(component.to_vec()).or_insert(unused);
            if child == unused {
                self.inodes.push(Inode::default());
            }
            child
        })
    }

    fn allocate(&mut self) {
        let mut in_order = Vec::new();
        let mut waiting = vec![0];
        let mut next_number = 0u32;
        while let Some(index) = waiting.pop() {
            let inode = &mut self.inodes[index];
            let unseen = if inode.is_directory { UNSEEN_INODES_PER_DIRECTORY } else { 0 };
            inode.number = next_number.saturating_add(unseen);
            next_number = inode.number.saturating_add(NAMES_PER_SEEN);
            waiting.extend(inode.children.values().rev());
            in_order.push(index);
        }
        let mut next_page = MetadataBlock::of_inode(next_number).read_with.end;
        for index in in_order {
            let inode = &mut self.inodes[index];
            // Before each file lies an unseen one like it.
            let (gap, pages) = if inode.is_directory {
                let leaves =
                    (inode.children.len() as u32 * NAMES_PER_SEEN).div_ceil(ENTRIES_PER_BLOCK);
                // More than one block of entries takes an index.
                (UNSEEN_DATA_PER_DIRECTORY, if leaves > 1 { leaves + 1 } else { 1 })
            } else {
                (inode.size, inode.size.pages())
            };
            let start = next_page.saturating_add(gap.pages()).min(u32::MAX - pages);
            next_page = start + pages;
            inode.blocks = Some(PageRange::new(start, next_page));
        }
    }

    /// The whole of the file, which is never fragmented.
    pub fn extent(&self, file: FileId) -> Option<Extent> {
        let inode = &self.inodes[*self.files.get(&file)?];
        Some(Extent { pages: PageRange::whole(inode.size), position: inode.blocks?.offset() })
    }

    /// The blocks that resolving `name` takes, in order. A trailing slash lists the directory.
    pub fn metadata_for(&self, name: &FileName) -> Vec<MetadataBlock> {
        let mut needed = Vec::new();
        let mut inode = &self.inodes[0];
        for component in components(name) {
            if let Some(blocks) = inode.blocks.filter(|blocks| !blocks.is_empty()) {
                needed.push(MetadataBlock::of_directory(blocks.start));
                let leaf = XxHash3_64::oneshot(component).checked_rem((blocks.len() - 1).into());
                needed.extend(
                    leaf.map(|leaf| MetadataBlock::of_directory(blocks.start + 1 + leaf as u32)),
                );
            }
            let Some(&child) = inode.children.get(component) else { return needed };
            inode = &self.inodes[child];
            needed.push(MetadataBlock::of_inode(inode.number));
        }
        if let Some(blocks) = inode.blocks.filter(|_| name.bytes.ends_with(b"/")) {
            needed.extend((blocks.start..blocks.end).map(MetadataBlock::of_directory));
        }
        needed
    }
}
