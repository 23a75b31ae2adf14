//! The page cache: an LRU of pages, in which a page that is on its way counts as cached.

use std::num::NonZeroUsize;

use foldhash::HashMap;
use lru::LruCache;

use crate::types::{Bytes, FileId, PageRange, PageSet, Pool, Timestamp};

/// What pages are cached of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mapping {
    File(FileId),
    /// Its pages hold inodes and directories.
    BlockDevice,
}

#[derive(Clone, Copy)]
pub struct CachedPage {
    /// When its read ends.
    pub ready: Timestamp,
    /// Using it starts the next read-ahead.
    pub is_marked: bool,
    /// It was used, evicted for want of room, and has not been used since.
    pub is_refault: bool,
    was_used: bool,
}

pub struct ModelledCache {
    pages: LruCache<(Mapping, u32), CachedPage>,
    /// Pages that were used and then evicted for want of room.
    shadows: HashMap<Mapping, PageSet>,
    evictions: u64,
}

impl ModelledCache {
    pub fn new(size: Bytes) -> Self {
        let mut pages = LruCache::unbounded();
        pages.resize(NonZeroUsize::new(size.pages() as usize).unwrap_or(NonZeroUsize::MIN));
        Self { pages, shadows: HashMap::default(), evictions: 0 }
    }

    pub fn has(&self, mapping: Mapping, page: u32) -> bool {
        self.pages.contains(&(mapping, page))
    }

    pub fn missing(&self, mapping: Mapping, pages: PageRange) -> PageSet {
        let missing = (pages.start..pages.end).filter(|&page| !self.has(mapping, page));
        missing.map(|page| PageRange::new(page, page + 1)).collect()
    }

    pub fn ready(&self, mapping: Mapping, page: u32) -> Option<Timestamp> {
        self.pages.peek(&(mapping, page)).map(|page| page.ready)
    }

    /// Returns the page as it was before this use.
    pub fn use_page(&mut self, mapping: Mapping, page: u32) -> Option<CachedPage> {
        let page = self.pages.get_mut(&(mapping, page))?;
        let used = CachedPage { is_marked: false, is_refault: false, was_used: true, ..*page };
        Some(std::mem::replace(page, used))
    }

    pub fn insert(
        &mut self,
        mapping: Mapping,
        pages: PageRange,
        mark: Option<u32>,
        ready: Timestamp,
    ) {
        let shadows = self.shadows.get(&mapping);
        let is_refault = shadows.is_some_and(|shadows| shadows.within(pages).next().is_some());
        for index in pages.start..pages.end {
            let page =
                CachedPage { ready, is_marked: mark == Some(index), is_refault, was_used: false };
            let Some(((owner, index), evicted)) = self.pages.push((mapping, index), page) else {
                continue;
            };
            self.evictions += 1;
            if evicted.was_used {
                self.shadows.entry(owner).or_default().insert(PageRange::new(index, index + 1));
            }
        }
    }

    pub fn clear(&mut self) {
        self.evictions += self.pages.len() as u64;
        self.pages.clear();
        self.shadows.clear();
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// The colder half counts as idle, as the kernel's inactive list would.
    pub fn pool(&self) -> Pool {
        let total = Bytes::of_pages(self.pages.cap().get() as u32);
        let cached = Bytes::of_pages(self.pages.len() as u32);
        Pool {
            total,
            free: total.saturating_sub(cached),
            idle_cache: cached.scaled(0.5),
            ..Pool::default()
        }
    }
}
