//! The pages that a program uses of a large file, whenever it opens it.
//!
//! The sequence models name files; this turns a name into ranges. It keeps the last two visits.

use serde::{Deserialize, Serialize};

use crate::types::{Bytes, FileId, FileStamp, Lru, PageRange, PageSet, ProgramId};

/// A file up to this size costs one request either way, so it is taken whole.
pub const SMALL_FILE: Bytes = Bytes(prefetchd_common::SMALL_FILE_BYTES);

/// Several times the large files that a desktop's programs use, in about 1 MB.
const MAX_FILES: usize = 8192;
/// More scattered use than this is random access, which does not repeat.
const MAX_RANGES: usize = 64;
/// A guess of more than this would keep a cloud volume busy for over half a second.
const MAX_BYTES: Bytes = Bytes::mib(64);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RecentPages {
    stamp: FileStamp,
    latest: PageSet,
    previous: PageSet,
    /// Opened again, so the next touch begins a new visit.
    #[serde(skip)]
    is_reopened: bool,
}

#[derive(Default)]
pub struct LargeFiles(Lru<(ProgramId, FileId), RecentPages, MAX_FILES>);

impl LargeFiles {
    pub fn open(&mut self, program: ProgramId, file: FileId) {
        if let Some(recent) = self.0.get_mut(&(program, file)) {
            recent.is_reopened = true;
        }
    }

    pub fn touch(&mut self, program: ProgramId, file: FileId, stamp: FileStamp, pages: PageRange) {
        let recent = self.0.get_or_insert_mut((program, file), RecentPages::default);
        if recent.stamp != stamp {
            *recent = RecentPages { stamp, ..RecentPages::default() };
        }
        if std::mem::take(&mut recent.is_reopened) {
            recent.previous = std::mem::take(&mut recent.latest);
        }
        if recent.latest.ranges().len() < MAX_RANGES && recent.latest.bytes() < MAX_BYTES {
            recent.latest.insert(pages);
        }
    }

    pub fn pages(&self, program: ProgramId, file: FileId, size: Bytes) -> PageSet {
        if size <= SMALL_FILE {
            return PageSet::from(PageRange::whole(size));
        }
        let visits =
            self.0.peek(&(program, file)).into_iter().flat_map(|f| [&f.latest, &f.previous]);
        visits.flat_map(PageSet::ranges).copied().collect()
    }

    /// Least recently used first.
    pub fn to_vec(&self) -> Vec<(ProgramId, FileId, RecentPages)> {
        let entries = self.0.iter().rev();
        entries.map(|(&(program, file), recent)| (program, file, recent.clone())).collect()
    }

    pub fn adopt(&mut self, program: ProgramId, file: FileId, recent: RecentPages) {
        self.0.get_or_insert((program, file), || recent);
    }

    pub fn retain(&mut self, keep: impl Fn(FileId) -> bool) {
        self.0.retain(|&(program, file), _| keep(program.0) && keep(file));
    }
}
