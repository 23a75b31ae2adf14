//! Files, and which of their pages are cached.

use std::ffi::c_void;
use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::ptr::NonNull;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::mman::{MapFlags, ProtFlags, mlock, mmap, munmap};

use super::eventually;

pub const PAGE_BYTES: usize = 4096;
pub const FILE_PAGES: usize = 2048;
/// Far enough from each other and from the ends that no fault or joined gap reaches across.
pub const USED: Range<usize> = 512..768;
pub const OTHER: Range<usize> = 1280..1536;

pub fn write_pages(path: PathBuf, pages: usize) -> PathBuf {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, vec![1; pages * PAGE_BYTES]).unwrap();
    path
}

/// How many of `pages` are cached, or were until the machine reclaimed them. Some machines reclaim
/// untouched pages at any time, however much memory is free.
pub fn cached(path: impl AsRef<Path>, pages: Range<usize>) -> usize {
    reclaimed(&path, &pages) + resident(path, pages)
}

fn open_unnoticed(path: impl AsRef<Path>) -> File {
    File::options().read(true).custom_flags(libc::O_NOATIME).open(path).unwrap()
}

/// How many of `pages` are cached now.
pub fn resident(path: impl AsRef<Path>, pages: Range<usize>) -> usize {
    let file = open_unnoticed(path);
    let length = NonZeroUsize::new(pages.end * PAGE_BYTES).unwrap();
    let mut flags = vec![0; pages.end];
    // SAFETY: a fresh mapping that is never touched, only asked about, with a flag for each page.
    unsafe {
        let map = mmap(None, length, ProtFlags::PROT_NONE, MapFlags::MAP_SHARED, file, 0).unwrap();
        assert_eq!(libc::mincore(map.as_ptr(), length.get(), flags.as_mut_ptr()), 0);
        munmap(map, length.get()).unwrap();
    }
    flags[pages].iter().filter(|&flag| flag & 1 == 1).count()
}

/// Reclaim leaves a mark in a page's place, which [`evict`] clears. Before Linux 6.5 this sees none.
pub fn reclaimed(path: impl AsRef<Path>, pages: &Range<usize>) -> usize {
    const SYS_CACHESTAT: libc::c_long = 451;
    let file = open_unnoticed(path);
    let range = [pages.start, pages.len()].map(|pages| (pages * PAGE_BYTES) as u64);
    let mut counts = [0u64; 5];
    // SAFETY: the arrays have the layouts of `struct cachestat_range` and `struct cachestat`.
    unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &raw const range, &raw mut counts, 0) };
    let [_cached, _dirty, _in_writeback, evicted, _recently_evicted] = counts;
    evicted as usize
}

/// Pages count as cached only once they have arrived, which can be after the daemon has moved on.
#[track_caller]
pub fn assert_cached(path: impl AsRef<Path>, pages: Range<usize>) {
    let what = format!("pages {pages:?} of {:?} are cached", path.as_ref());
    eventually(&what, || cached(&path, pages.clone()) == pages.len());
}

#[track_caller]
pub fn assert_cold(path: impl AsRef<Path>) {
    assert_eq!(cached(&path, 0..FILE_PAGES), 0, "{:?} was read", path.as_ref());
}

/// [`USED`] is cached, and [`OTHER`] is not.
#[track_caller]
pub fn assert_prefetched(path: impl AsRef<Path>) {
    assert_cached(&path, USED);
    assert_eq!(cached(&path, OTHER), 0, "too much of {:?} was read", path.as_ref());
}

pub fn evict(path: impl AsRef<Path>) {
    let file = File::open(path).unwrap();
    // A read-only filesystem may refuse.
    let _ = file.sync_all();
    posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
}

/// Keeps a file in the cache, which nothing else does for certain.
pub struct Pinned(NonNull<c_void>, NonZeroUsize);

impl Pinned {
    pub fn new(path: impl AsRef<Path>) -> Self {
        let file = File::open(path).unwrap();
        let length = NonZeroUsize::new(file.metadata().unwrap().len() as usize).unwrap();
        // SAFETY: a fresh mapping that is only locked.
        unsafe {
            let map =
                mmap(None, length, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, file, 0).unwrap();
            mlock(map, length.get()).unwrap();
            Self(map, length)
        }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // SAFETY: nothing refers into the mapping.
        unsafe { munmap(self.0, self.1.get()).unwrap() };
    }
}
