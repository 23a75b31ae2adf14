//! An LRU of whole files.

use std::fmt;
use std::time::Duration;

use lru::LruCache;
use serde::Serialize;

use crate::types::{Bytes, FileId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Capacity {
    #[serde(rename = "cache_files")]
    Files(u64),
    #[serde(rename = "cache_bytes")]
    Bytes(u64),
}

impl Capacity {
    /// In files or bytes.
    pub fn amount(self) -> u64 {
        let (Self::Files(amount) | Self::Bytes(amount)) = self;
        amount
    }

    /// How much of [`Self::amount`] a file of this size takes.
    pub fn weight(self, size: Bytes) -> u64 {
        match self {
            Self::Files(_) => 1,
            Self::Bytes(_) => size.0,
        }
    }

    /// Another capacity in the same unit.
    pub fn with_amount(self, amount: u64) -> Self {
        match self {
            Self::Files(_) => Self::Files(amount),
            Self::Bytes(_) => Self::Bytes(amount),
        }
    }
}

impl fmt::Display for Capacity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Files(files) => write!(f, "{files} files"),
            Self::Bytes(bytes) => Bytes(bytes).fmt(f),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Entry {
    pub size: Bytes,
    /// It was prefetched, and has not been asked for since.
    pub is_unused: bool,
    /// When its read ends.
    pub ready: Duration,
}

impl Entry {
    pub fn used(size: Bytes) -> Self {
        Self { size, is_unused: false, ready: Duration::ZERO }
    }
}

pub struct Cache {
    pub capacity: Capacity,
    entries: LruCache<FileId, Entry>,
    filled: u128,
}

impl Cache {
    pub fn new(capacity: Capacity) -> Self {
        Self { capacity, entries: LruCache::unbounded(), filled: 0 }
    }

    pub fn len(&self) -> u64 {
        self.entries.len() as u64
    }

    pub fn peek(&self, file: FileId) -> Option<Entry> {
        self.entries.peek(&file).copied()
    }

    pub fn promote(&mut self, file: FileId) {
        self.entries.promote(&file);
    }

    pub fn demote(&mut self, file: FileId) {
        self.entries.demote(&file);
    }

    pub fn can_hold(&self, size: Bytes) -> bool {
        self.capacity.weight(size) <= self.capacity.amount()
    }

    /// A file larger than the whole cache passes it by.
    pub fn put_in_front(&mut self, file: FileId, entry: Entry) {
        let capacity = self.capacity;
        let weight = |entry: Entry| u128::from(capacity.weight(entry.size));
        let replaced = if self.can_hold(entry.size) {
            self.filled += weight(entry);
            self.entries.put(file, entry)
        } else {
            self.entries.pop(&file)
        };
        self.filled -= replaced.map_or(0, weight);
        while self.filled > capacity.amount().into()
            && let Some((_, evicted)) = self.entries.pop_lru()
        {
            self.filled -= weight(evicted);
        }
    }
}
