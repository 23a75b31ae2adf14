//! Brings files into the page cache and out of it, and counts what is there.

use std::ffi::c_void;
use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::ptr::NonNull;

use anyhow::Result;
use nix::errno::Errno;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::unistd::{SysconfVar, Whence, lseek, sysconf};

/// The regular files at or below a path, in order of name.
pub fn files_below(path: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut waiting = vec![(path.to_owned(), path.metadata()?.file_type())];
    while let Some((path, kind)) = waiting.pop() {
        if kind.is_file() {
            files.push(path);
        } else if kind.is_dir() {
            for entry in fs::read_dir(path)? {
                let entry = entry?;
                waiting.push((entry.path(), entry.file_type()?));
            }
        }
    }
    files.sort();
    Ok(files)
}

/// Reads the files at or below a path, all but their holes.
pub fn fill(path: &Path) -> Result<()> {
    for path in files_below(path)? {
        let file = File::open(path)?;
        let Some(mapping) = Mapping::of(&file)? else { continue };
        let mut hole = 0;
        loop {
            let data = match lseek(&file, hole, Whence::SeekData) {
                Err(Errno::ENXIO) => break,
                found => found?,
            };
            hole = lseek(&file, data, Whence::SeekHole)?;
            mapping.populate(data as usize, hole as usize)?;
        }
    }
    Ok(())
}

pub fn evict(file: &File) -> Result<()> {
    Ok(posix_fadvise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?)
}

/// Of the files at or below a path.
pub fn cached_bytes(path: &Path) -> Result<u64> {
    let cached = |path| Mapping::of(&File::open(path)?)?.map_or(Ok(0), |it| it.cached_bytes());
    files_below(path)?.into_iter().map(cached).sum()
}

/// A file whose pages stay in memory once they have been used, even on a machine that reclaims idle
/// ones. It is mapped for as long as the process lives, and no part may change while it is being read.
pub fn lock_as_used(file: &File) -> Result<&'static [u8]> {
    let Some(mapping) = Mapping::of(file)? else { return Ok(&[]) };
    let Mapping { start, bytes, .. } = *std::mem::ManuallyDrop::new(mapping);
    // SAFETY: the range is the mapping's, and locking changes no content.
    Errno::result(unsafe { libc::mlock2(start.as_ptr(), bytes, libc::MLOCK_ONFAULT) })?;
    // SAFETY: the mapping is readable, and is never unmapped.
    Ok(unsafe { std::slice::from_raw_parts(start.as_ptr().cast(), bytes) })
}

/// A whole file.
struct Mapping {
    start: NonNull<c_void>,
    bytes: usize,
    page_bytes: usize,
}

impl Mapping {
    /// An empty file has none.
    fn of(file: &File) -> Result<Option<Self>> {
        let Some(bytes) = NonZeroUsize::new(file.metadata()?.len() as usize) else {
            return Ok(None);
        };
        let page_bytes = sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as usize;
        // SAFETY: the kernel chooses the place, so nothing is replaced.
        let start =
            unsafe { mmap(None, bytes, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, file, 0) }?;
        Ok(Some(Self { start, bytes: bytes.get(), page_bytes }))
    }

    /// Far quicker than a read where the pages are cached already.
    fn populate(&self, from: usize, to: usize) -> Result<()> {
        let from = from - from % self.page_bytes;
        let bytes = to.min(self.bytes).saturating_sub(from);
        let start = self.start.as_ptr().wrapping_byte_add(from);
        // SAFETY: the range is within the mapping, and this advice changes no content.
        Errno::result(unsafe { libc::madvise(start, bytes, libc::MADV_POPULATE_READ) })?;
        Ok(())
    }

    fn cached_bytes(&self) -> Result<u64> {
        let mut pages = vec![0u8; self.bytes.div_ceil(self.page_bytes)];
        // SAFETY: there is a byte for each page of the mapping.
        Errno::result(unsafe {
            libc::mincore(self.start.as_ptr(), self.bytes, pages.as_mut_ptr())
        })?;
        Ok((pages.iter().filter(|&&page| page & 1 == 1).count() * self.page_bytes) as u64)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing refers to the mapping.
        let _ = unsafe { munmap(self.start, self.bytes) };
    }
}
