//! Turns what programs and the daemon ask for into reads of the disk. No call blocks: each returns
//! the time until which its caller would.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use super::cache::{Mapping, ModelledCache};
use super::disk::ModelledDisk;
use super::machine::Machine;
use super::meters::Meters;
use super::read_ahead::{self, ReadAhead, Window};
use super::volume::{MetadataBlock, ModelledVolume};
use crate::plan::MemoryState;
use crate::types::{Bytes, Extent, FileId, FileName, PageRange, PageSet, Timestamp};

/// The most that one request to the disk asks for.
pub const LARGEST_REQUEST: Bytes = Bytes::mib(1);

/// Something that a task cannot go on without.
#[derive(Clone, Copy)]
pub enum Need {
    Metadata(MetadataBlock),
    Read(FileId, PageRange),
    /// A fault somewhere among these pages.
    Fault(FileId, PageRange),
}

/// One request to the disk.
#[derive(Clone, Copy)]
pub struct DiskRead {
    pub mapping: Mapping,
    pub pages: PageRange,
}

/// Between the replay and the daemon's jobs. They run in turns on one thread, so nobody waits for it.
pub type SharedKernel<'a> = Arc<Mutex<Kernel<'a>>>;

pub struct Kernel<'a> {
    pub machine: &'a Machine,
    pub volume: &'a ModelledVolume,
    pub meters: Meters,
    cache: ModelledCache,
    disk: ModelledDisk,
    open_files: HashMap<FileId, ReadAhead>,
    /// Files that were made since the cache was emptied, and so need no reading.
    written: HashSet<FileId>,
    reads: Vec<DiskRead>,
    latest_read: Option<Timestamp>,
}

impl<'a> Kernel<'a> {
    pub fn new(machine: &'a Machine, volume: &'a ModelledVolume) -> Self {
        Self {
            machine,
            volume,
            meters: Meters::default(),
            cache: ModelledCache::new(machine.memory),
            disk: ModelledDisk::new(machine.disk),
            open_files: HashMap::default(),
            written: HashSet::default(),
            reads: Vec::new(),
            latest_read: None,
        }
    }

    /// The disk starts afresh too: its queue is empty, and a snapshot is to be restored anew.
    pub fn empty_cache(&mut self) {
        self.cache.clear();
        self.written.clear();
        self.disk = ModelledDisk::new(self.machine.disk);
        self.meters = Meters::default();
    }

    pub fn open(&mut self, file: FileId) {
        self.open_files.remove(&file);
    }

    pub fn create(&mut self, file: FileId) {
        self.written.insert(file);
    }

    /// The requests since the last call, for the caller to account for.
    pub fn take_reads(&mut self) -> Vec<DiskRead> {
        std::mem::take(&mut self.reads)
    }

    pub fn latest_read(&self) -> Option<Timestamp> {
        self.latest_read
    }

    pub fn evictions(&self) -> u64 {
        self.cache.evictions()
    }

    pub fn memory(&self, now: Timestamp) -> MemoryState {
        MemoryState { pools: vec![self.cache.pool()], pressure: self.meters.memory_pressure(now) }
    }

    pub fn is_name_cached(&self, name: &FileName) -> bool {
        let blocks = self.volume.metadata_for(name);
        blocks.iter().all(|block| self.cache.has(Mapping::BlockDevice, block.page))
    }

    /// Those of `pages` that exist, and are neither cached nor on their way.
    pub fn missing(&self, mapping: Mapping, pages: &PageSet) -> PageSet {
        let Some(extent) = self.extent(mapping) else { return PageSet::default() };
        let mut missing = PageSet::default();
        for pages in pages.within(extent.pages) {
            missing.include(&self.cache.missing(mapping, pages));
        }
        missing
    }

    /// As `POSIX_FADV_WILLNEED`, which reads nothing besides. Returns when the last page is there.
    pub fn will_need(&mut self, mapping: Mapping, pages: PageRange, now: Timestamp) -> Timestamp {
        self.submit(mapping, Window { pages, mark: None }, now);
        self.cache.ready(mapping, pages.end.saturating_sub(1)).map_or(now, |ready| ready.max(now))
    }

    /// Returns when `need` is met.
    pub fn meet(&mut self, need: Need, now: Timestamp) -> Timestamp {
        let (mapping, pages) = match need {
            Need::Metadata(block) => {
                (Mapping::BlockDevice, PageRange::new(block.page, block.page.saturating_add(1)))
            }
            Need::Read(file, pages) | Need::Fault(file, pages) => (Mapping::File(file), pages),
        };
        let Some(extent) = self.extent(mapping) else { return now };
        let pages = pages.intersect(extent.pages);
        let mut ready = now;
        let mut is_refault = false;
        for index in pages.start..pages.end {
            if !self.cache.has(mapping, index) {
                let window = self.window_for_miss(need, PageRange::new(index, pages.end));
                self.submit(mapping, window, now);
            }
            let Some(page) = self.cache.use_page(mapping, index) else { continue };
            ready = ready.max(page.ready);
            is_refault |= page.is_refault;
            if let (true, Mapping::File(file)) = (page.is_marked, mapping) {
                self.read_on(file, index, now);
            }
        }
        if let Need::Read(file, _) = need {
            self.open_files.entry(file).or_default().note_read(pages);
        }
        if is_refault {
            self.meters.note_refault_wait(ready - now, now);
        }
        ready
    }

    /// `rest` is what is left of the need, from the page that is missing.
    fn window_for_miss(&mut self, need: Need, rest: PageRange) -> Window {
        match need {
            Need::Metadata(block) => Window { pages: block.read_with, mark: None },
            Need::Read(file, _) => self.open_files.entry(file).or_default().after_read_miss(rest),
            Need::Fault(file, _) => {
                let middle = rest.start + rest.len() / 2;
                self.open_files.entry(file).or_default().after_fault_miss(middle)
            }
        }
    }

    fn read_on(&mut self, file: FileId, marked: u32, now: Timestamp) {
        let mapping = Mapping::File(file);
        let mut ahead = marked + 1..=marked.saturating_add(read_ahead::MAX_PAGES);
        if let Some(gap) = ahead.find(|&page| !self.cache.has(mapping, page)) {
            let window = self.open_files.entry(file).or_default().after_mark(marked, gap);
            self.submit(mapping, window, now);
        }
    }

    /// Each run of missing pages is a request of its own.
    fn submit(&mut self, mapping: Mapping, window: Window, now: Timestamp) {
        let Some(extent) = self.extent(mapping) else { return };
        let missing = self.cache.missing(mapping, window.pages.intersect(extent.pages));
        for pages in missing.ranges().iter().flat_map(|run| run.pieces(LARGEST_REQUEST)) {
            let ready = self.disk.read(extent.position + pages.offset(), pages.bytes(), now);
            self.cache.insert(mapping, pages, window.mark, ready);
            self.reads.push(DiskRead { mapping, pages });
            self.latest_read = Some(now);
        }
    }

    /// `None` where there is nothing to read.
    pub fn extent(&self, mapping: Mapping) -> Option<Extent> {
        match mapping {
            Mapping::File(file) if self.written.contains(&file) => None,
            Mapping::File(file) => self.volume.extent(file),
            Mapping::BlockDevice => {
                Some(Extent { pages: PageRange::new(0, u32::MAX), position: Bytes::ZERO })
            }
        }
    }
}
