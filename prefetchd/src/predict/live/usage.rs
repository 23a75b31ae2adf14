//! What one launch has used so far, and in what order.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use crate::predict::forecast::{Kind, Limit};
use crate::types::{Bytes, DeviceNumber, FileId, FileStamp, PageRange, PageSet, Rank};

/// Look-ups that are kept by name. A launch that makes more is walking a tree, and of the rest it
/// is enough to know how many were in each directory.
const MAX_NAMED_LOOKUPS: usize = 4096;
/// Three times the files of the kernel's tree, in 4 MB.
const MAX_COUNTED_LOOKUPS: usize = 262_144;
/// Of each device. A hard disk takes minutes for more, so a sweep of them would come too late.
const MAX_METADATA_RANGES: usize = 16_384;

/// Neighbouring pages that are first used within this many pages of each other form one range.
/// That keeps profiles small, and moves a page by at most the 2 MiB of a plan's first window.
pub const RANGE_SLACK_PAGES: u32 = 512;

#[derive(Debug, Default)]
pub struct FileUsage {
    pub kind: Kind,
    pub rank: Rank,
    pub size: Bytes,
    pub stamp: FileStamp,
    pub pages: PageSet,
    /// The same pages, in order of first use.
    pub ranges: SmallVec<[(PageRange, Rank); 1]>,
    /// Large folios that were mapped whole, in order of first use. Any of their pages may have been used.
    pub folios: Vec<(PageRange, Rank)>,
    /// What the launch had to read from the device itself.
    pub missed: PageSet,
    /// Mapped on a kernel that does not report faults, so `pages` is only part of the truth.
    pub is_unseen: bool,
    /// The look-up by which it was opened.
    pub link: Option<FileId>,
    /// For a directory, how many of its entries were looked up and are not kept by name.
    pub names: u32,
}

impl FileUsage {
    /// The pages that were used, or may have been.
    pub fn reached(&self) -> PageSet {
        let folios = self.folios.iter().map(|&(pages, _)| pages);
        self.pages.ranges().iter().copied().chain(folios).collect()
    }
}

#[derive(Debug, Default)]
pub struct Usage {
    files: HashMap<FileId, FileUsage>,
    left_out: HashSet<FileId>,
    named_lookups: usize,
    counted_lookups: HashSet<FileId>,
    /// Pages of block devices.
    missed_metadata: BTreeMap<DeviceNumber, PageSet>,
    /// Of files and block devices.
    missed: Bytes,
    progress: Rank,
    ranges: usize,
    max_files: usize,
    /// The first limit that it has met.
    limit: Option<Limit>,
}

impl Usage {
    pub fn new(max_files: usize) -> Self {
        Self { max_files, ..Self::default() }
    }

    pub fn get(&self, file: FileId) -> Option<&FileUsage> {
        self.files.get(&file)
    }

    pub fn iter(&self) -> impl Iterator<Item = (FileId, &FileUsage)> {
        self.files.iter().map(|(&file, usage)| (file, usage))
    }

    pub fn missed_metadata(&self) -> &BTreeMap<DeviceNumber, PageSet> {
        &self.missed_metadata
    }

    /// All that it has had to read itself, the kernel's read-ahead and metadata included.
    pub fn missed(&self) -> Bytes {
        self.missed
    }

    /// Of files, cached or not.
    pub fn used(&self) -> Bytes {
        self.files.values().map(|usage| usage.pages.bytes()).sum()
    }

    /// Grows whenever something new is used.
    pub fn progress(&self) -> Rank {
        self.progress
    }

    /// Roughly its memory, in hundreds of bytes.
    pub fn entries(&self) -> usize {
        self.files.len() + (self.left_out.len() + self.ranges + self.counted_lookups.len() / 2) / 4
    }

    pub fn limit(&self) -> Option<Limit> {
        self.limit
    }

    pub fn note_limit(&mut self, limit: Limit) {
        self.limit.get_or_insert(limit);
    }

    /// From now on `file` is no part of it.
    pub fn leave_out(&mut self, file: FileId) {
        self.files.remove(&file);
        if self.left_out.len() < self.max_files {
            self.left_out.insert(file);
        }
    }

    /// Returns whether the launch had not opened `file` before.
    pub fn open(&mut self, file: FileId, size: Bytes, stamp: FileStamp) -> bool {
        let Some(usage) = self.enter(file).filter(|usage| usage.kind == Kind::Lookup) else {
            return false;
        };
        usage.kind = Kind::File;
        usage.size = size;
        usage.stamp = stamp;
        true
    }

    pub fn keeps_names(&self) -> bool {
        self.named_lookups < MAX_NAMED_LOOKUPS
    }

    pub fn look_up(&mut self, name: FileId) {
        self.named_lookups += usize::from(!self.files.contains_key(&name));
        self.enter(name);
    }

    /// Counts the look-up of `name` towards its `directory`.
    pub fn look_up_in(&mut self, directory: FileId, name: FileId) {
        if self.counted_lookups.len() >= MAX_COUNTED_LOOKUPS {
            return self.note_limit(Limit::Lookups);
        }
        if !self.files.contains_key(&name)
            && self.counted_lookups.insert(name)
            && let Some(usage) = self.enter(directory)
        {
            usage.names += 1;
            self.advance(1);
        }
    }

    pub fn link(&mut self, name: FileId, target: FileId) {
        self.enter(name);
        if let Some(usage) = self.files.get_mut(&target) {
            usage.link.get_or_insert(name);
        }
    }

    pub fn touch(&mut self, file: FileId, pages: PageRange) {
        if !self.has_room_for_a_range() {
            return;
        }
        let Some(usage) = self.files.get_mut(&file) else { return };
        let fresh: SmallVec<[PageRange; 2]> = usage.pages.missing(pages).collect();
        for range in fresh {
            match usage.ranges.last_mut() {
                Some((last, rank))
                    if last.end == range.start
                        && (self.progress.0 - rank.0).saturating_sub(last.len())
                            <= RANGE_SLACK_PAGES =>
                {
                    last.end = range.end;
                }
                _ => {
                    usage.ranges.push((range, self.progress));
                    self.ranges += 1;
                }
            }
            usage.pages.insert(range);
            self.progress.0 = self.progress.0.saturating_add(range.len());
        }
    }

    pub fn map_folio(&mut self, file: FileId, pages: PageRange) {
        /// Other processes of the launch map the same folios, mostly at about the same time.
        const SEARCHED: usize = 256;
        if self.has_room_for_a_range()
            && let Some(usage) = self.files.get_mut(&file)
            && !usage.folios.iter().rev().take(SEARCHED).any(|&(known, _)| known == pages)
        {
            usage.folios.push((pages, self.progress));
            self.ranges += 1;
            self.advance(pages.len());
        }
    }

    pub fn miss(&mut self, file: FileId, pages: PageRange) {
        self.missed += pages.bytes();
        if !self.has_room_for_a_range() {
            return;
        }
        let Some(usage) = self.files.get_mut(&file) else { return };
        let before = usage.missed.ranges().len();
        usage.missed.insert(pages);
        self.ranges += usage.missed.ranges().len().saturating_sub(before);
        // Misses include the kernel's read-ahead, so they stand for use only when nothing better does.
        if usage.is_unseen {
            self.touch(file, pages);
        }
    }

    pub fn miss_metadata(&mut self, device: DeviceNumber, pages: PageRange) {
        self.missed += pages.bytes();
        let missed = self.missed_metadata.entry(device).or_default();
        if missed.ranges().len() < MAX_METADATA_RANGES {
            missed.insert(pages);
            self.advance(1);
        }
    }

    pub fn map_unseen(&mut self, file: FileId) {
        if let Some(usage) = self.files.get_mut(&file) {
            usage.is_unseen = true;
        }
    }

    /// A name that is new counts as looked up.
    fn enter(&mut self, file: FileId) -> Option<&mut FileUsage> {
        if !self.files.contains_key(&file) && !self.left_out.contains(&file) {
            if self.files.len() >= self.max_files {
                self.note_limit(Limit::Files);
                return None;
            }
            self.files.insert(file, FileUsage { rank: self.progress, ..FileUsage::default() });
            self.advance(1);
        }
        self.files.get_mut(&file)
    }

    fn has_room_for_a_range(&mut self) -> bool {
        // One range of use and one of misses for each file, and as many again.
        let has_room = self.ranges < 4 * self.max_files;
        if !has_room {
            self.note_limit(Limit::Ranges);
        }
        has_room
    }

    fn advance(&mut self, steps: u32) {
        self.progress.0 = self.progress.0.saturating_add(steps);
    }
}
