//! What a plan asks of its machine at a time.

use std::sync::Arc;

use crate::types::{Bytes, FileId, PageRange};

/// The block layer merges only what is submitted together, and flushes its plug at 32 requests.
pub const READS_PER_SUBMISSION: usize = 64;

/// Pages that are not cached, and are contiguous on their device.
pub struct Read<File> {
    pub file: Arc<File>,
    /// `None` for the block device.
    pub id: Option<FileId>,
    pub pages: PageRange,
    pub position: Bytes,
    /// The pages are those of one huge page, and are to be read into one folio.
    pub is_huge: bool,
}

impl<File> Read<File> {
    pub fn part(&self, pages: PageRange) -> Self {
        let position = self.position + Bytes::of_pages(pages.start - self.pages.start);
        Self { file: Arc::clone(&self.file), pages, position, ..*self }
    }
}
