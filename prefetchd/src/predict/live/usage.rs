//! What one launch has used so far, and in what order.

use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use crate::predict::forecast::Kind;
use crate::types::{FileId, FileStamp, PageRange, PageSet, Rank};

/// Past these a launch is a scan, of which the beginning is enough.
const MAX_FILES: usize = 16_384;
const MAX_RANGES: usize = 32_768;

/// Neighbouring pages that are first used within this many pages of each other form one range.
pub const RANGE_SLACK_PAGES: u32 = 512;

#[derive(Debug)]
pub struct FileUsage {
    pub kind: Kind,
    pub rank: Rank,
    pub stamp: FileStamp,
    pub pages: PageSet,
    /// The same pages, in order of first use.
    pub ranges: SmallVec<[(PageRange, Rank); 1]>,
    /// What the launch had to read from the device itself.
    pub missed: PageSet,
    /// Mapped on a kernel that does not report faults, so `pages` is only part of the truth.
    pub is_unseen: bool,
}

#[derive(Debug, Default)]
pub struct Usage {
    files: HashMap<FileId, FileUsage>,
    created: HashSet<FileId>,
    progress: Rank,
    ranges: usize,
}

impl Usage {
    pub fn get(&self, file: FileId) -> Option<&FileUsage> {
        self.files.get(&file)
    }

    pub fn iter(&self) -> impl Iterator<Item = (FileId, &FileUsage)> {
        self.files.iter().map(|(&file, usage)| (file, usage))
    }

    /// Grows whenever something new is used.
    pub fn progress(&self) -> Rank {
        self.progress
    }

    pub fn entries(&self) -> usize {
        self.files.len() + self.created.len() + self.ranges
    }

    pub fn create(&mut self, file: FileId) {
        self.files.remove(&file);
        if self.created.len() < MAX_FILES {
            self.created.insert(file);
        }
    }

    /// Returns whether the launch had not used `file` in this way before.
    pub fn open(&mut self, file: FileId, kind: Kind, stamp: FileStamp) -> bool {
        if let Some(usage) = self.files.get_mut(&file) {
            let is_first_open = usage.kind == Kind::Lookup && kind == Kind::File;
            if is_first_open {
                (usage.kind, usage.stamp) = (kind, stamp);
            }
            return is_first_open;
        }
        if self.files.len() >= MAX_FILES || self.created.contains(&file) {
            return false;
        }
        let usage = FileUsage {
            kind,
            rank: self.progress,
            stamp,
            pages: PageSet::default(),
            ranges: SmallVec::new(),
            missed: PageSet::default(),
            is_unseen: false,
        };
        self.files.insert(file, usage);
        self.progress.0 = self.progress.0.saturating_add(1);
        true
    }

    pub fn touch(&mut self, file: FileId, pages: PageRange) {
        let Some(usage) = self.files.get_mut(&file).filter(|_| self.ranges < MAX_RANGES) else {
            return;
        };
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

    pub fn miss(&mut self, file: FileId, pages: PageRange) {
        let Some(usage) = self.files.get_mut(&file).filter(|_| self.ranges < MAX_RANGES) else {
            return;
        };
        let before = usage.missed.ranges().len();
        usage.missed.insert(pages);
        self.ranges += usage.missed.ranges().len().saturating_sub(before);
        // Misses include the kernel's read-ahead, so they stand for use only when nothing better does.
        if usage.is_unseen {
            self.touch(file, pages);
        }
    }

    pub fn map_unseen(&mut self, file: FileId) {
        if let Some(usage) = self.files.get_mut(&file) {
            usage.is_unseen = true;
        }
    }
}
