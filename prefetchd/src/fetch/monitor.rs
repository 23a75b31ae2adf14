//! What only the probes can tell a job.

use std::fs::File;

use crate::types::{CacheId, Demand, DeviceNumber, PageRange, PageState, WatchId};

/// Each default is the answer where there are no probes.
pub trait Monitor: Send + Sync {
    /// What others have lately asked of the whole disk, if anything.
    fn demand(&self, _disk: DeviceNumber) -> Option<Demand> {
        None
    }

    /// Has the next eviction from the file with this inode number reported, or from any file if the
    /// number is unknown.
    fn watch_inode(&self, _number: Option<u64>) -> WatchId {
        WatchId::ANY_FILE
    }

    /// Whether any file may have been leased since the last call.
    fn take_new_leases(&self) -> bool {
        false
    }

    /// The cache that holds the pages of a file, if that can be told.
    fn cache_of(&self, _file: &File) -> Option<CacheId> {
        None
    }

    /// Runs that cover `pages`, in order. The file need not be open.
    fn page_states(&self, _cache: CacheId, pages: PageRange) -> Vec<(PageRange, PageState)> {
        vec![(pages, PageState::Absent)]
    }

    /// Whether any process has the file open for writing.
    fn has_writers(&self, _file: &File) -> bool {
        false
    }
}

pub struct NoProbes;

impl Monitor for NoProbes {}
