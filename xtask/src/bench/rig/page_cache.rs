//! Brings files into the page cache, and counts what is there.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::Result;
use nix::errno::Errno;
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
        let mut file = File::open(path)?;
        let mut hole = 0;
        loop {
            let data = match lseek(&file, hole, Whence::SeekData) {
                Err(Errno::ENXIO) => break,
                found => found?,
            };
            hole = lseek(&file, data, Whence::SeekHole)?;
            file.seek(SeekFrom::Start(data as u64))?;
            let extent = (&file).take((hole - data) as u64);
            io::copy(&mut io::BufReader::with_capacity(256 << 10, extent), &mut io::sink())?;
        }
    }
    Ok(())
}

/// Of the files at or below a path.
pub fn cached_bytes(path: &Path) -> Result<u64> {
    let page_bytes = sysconf(SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as usize;
    let mut pages = 0;
    for path in files_below(path)? {
        let file = File::open(path)?;
        let Some(length) = NonZeroUsize::new(file.metadata()?.len() as usize) else { continue };
        let mut cached = vec![0u8; length.get().div_ceil(page_bytes)];
        // SAFETY: the mapping is new and never read, and `cached` has a byte for each of its pages.
        unsafe {
            let map = mmap(None, length, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, &file, 0)?;
            let asked =
                Errno::result(libc::mincore(map.as_ptr(), length.get(), cached.as_mut_ptr()));
            munmap(map, length.get()).and(asked)?;
        }
        pages += cached.iter().filter(|&&page| page & 1 == 1).count();
    }
    Ok((pages * page_bytes) as u64)
}
