//! What a plan asks of its machine at a time, and what comes of it.

use crate::types::{Bytes, PageRange};

/// The block layer merges only what is submitted together, and flushes its plug at 32 requests.
pub const READS_PER_SUBMISSION: usize = 64;

/// Pages that are not cached, and are contiguous on their device.
///
/// `File` is nothing while the read is planned, an open file while it is requested, and a receipt
/// while it is awaited.
#[derive(Clone, Copy)]
pub struct Read<File = ()> {
    pub file: File,
    /// An index into the forecast's items, or `None` for the block device.
    pub item: Option<usize>,
    pub pages: PageRange,
    pub position: Bytes,
}

impl Read {
    pub fn part(self, pages: PageRange) -> Self {
        let position = self.position + Bytes::of_pages(pages.start - self.pages.start);
        Self { pages, position, ..self }
    }
}

impl<File> Read<File> {
    /// A read arrives or fails as a whole, so this page tells for all.
    pub fn last_page(&self) -> PageRange {
        PageRange::new(self.pages.end.saturating_sub(1), self.pages.end)
    }

    pub fn with<Other>(&self, file: Other) -> Read<Other> {
        let &Self { item, pages, position, .. } = self;
        Read { file, item, pages, position }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Pending,
    Arrived,
    Failed,
}
