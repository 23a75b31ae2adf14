//! Opens learned paths safely.
//!
//! Any user can choose these paths and swap what they lead to. So no symlink is followed, and a
//! file is first held by an `O_PATH` descriptor, which opens nothing, and opened for reading only
//! once that has proved to be a regular file.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};
use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, open, openat, openat2};
use nix::sys::stat::{FileStat, Mode, fstat};
use parking_lot::Mutex;

use super::mounts::{Mount, Mounts};
use super::page_cache::PageCache;
use super::roots::RootId;
use crate::types::{Bytes, FileStamp, Pid, Reach, Unopened};

/// For the owner, the group and others.
const ALL_READ: u32 = 0o444;
const ALL_SEARCH: u32 = 0o111;

/// A regular file that has not been opened.
pub struct Held {
    descriptor: OwnedFd,
    pub size: Bytes,
    pub stamp: FileStamp,
    inode: u64,
    mode: u32,
}

pub struct Opened {
    pub cache: PageCache,
    /// That of the inode which holds its pages, if the filesystem tells.
    pub inode: Option<u64>,
    pub stamp: FileStamp,
}

/// A root directory and the mounts under it.
pub struct View {
    root: OwnedFd,
    descriptors: OwnedFd,
    pub mounts: Arc<Mounts>,
    /// For each directory above a guessed name, whether anyone may search it.
    searchable: Mutex<HashMap<Vec<u8>, bool>>,
}

impl View {
    pub fn own(mounts: Arc<Mounts>) -> io::Result<Self> {
        Self::new(directory("/")?, mounts)
    }

    pub fn of_process(pid: Pid, host: &Mounts) -> io::Result<Self> {
        let root = directory(&format!("/proc/{}/root", pid.0))?;
        let mut mounts = Mounts::of_process(pid, host)?;
        mounts.assume_root_on(RootId::at(&root, String::new())?.device);
        Self::new(root, Arc::new(mounts))
    }

    fn new(root: OwnedFd, mounts: Arc<Mounts>) -> io::Result<Self> {
        let descriptors = directory("/proc/self/fd")?;
        Ok(Self { root, descriptors, mounts, searchable: Mutex::default() })
    }

    /// Holds whatever `path` names, a symlink included, without opening it.
    /// The caller has checked which mount it is on.
    pub fn hold(&self, path: &[u8], reach: Reach) -> Result<(OwnedFd, FileStat), Unopened> {
        // `..` could lead off the mount that was checked.
        if path.split_str("/").any(|component| component == b"..") {
            return Err(Unopened::Gone);
        }
        let mut resolve = ResolveFlag::RESOLVE_IN_ROOT | ResolveFlag::RESOLVE_NO_SYMLINKS;
        if reach == Reach::CachedOnly {
            resolve |= ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
        }
        let how = OpenHow::new()
            .flags(OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC)
            .resolve(resolve);
        let path: &[u8] = if path.is_empty() { b"/" } else { path };
        let held = openat2(&self.root, path, how).map_err(|errno| match errno {
            Errno::EAGAIN => Unopened::NameNotCached,
            Errno::ENOENT | Errno::ENOTDIR | Errno::ELOOP => Unopened::Gone,
            _ => Unopened::Unavailable,
        })?;
        let status = fstat(&held).map_err(|_| Unopened::Unavailable)?;
        Ok((held, status))
    }

    /// Opens a held regular file or directory for reading.
    fn reopen(&self, held: &OwnedFd) -> Result<File, Unopened> {
        let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOATIME | OFlag::O_CLOEXEC;
        openat(&self.descriptors, held.as_raw_fd().to_string().as_str(), flags, Mode::empty())
            .map(File::from)
            .map_err(|_| Unopened::Unavailable)
    }

    /// Returns the directory and its size.
    pub fn open_directory(&self, path: &[u8]) -> Result<(File, Bytes), Unopened> {
        let (held, status) = self.hold(path, Reach::Device)?;
        if status.st_mode & libc::S_IFMT != libc::S_IFDIR {
            return Err(Unopened::Gone);
        }
        Ok((self.reopen(&held)?, Bytes(status.st_size.cast_unsigned())))
    }

    pub fn hold_file(&self, path: &[u8], reach: Reach) -> Result<Held, Unopened> {
        let (descriptor, status) = self.hold(path, reach)?;
        if status.st_mode & libc::S_IFMT != libc::S_IFREG {
            return Err(Unopened::Gone);
        }
        let size = Bytes(status.st_size.cast_unsigned());
        let stamp = FileStamp::new(size.0, status.st_mtime);
        Ok(Held { descriptor, size, stamp, inode: status.st_ino, mode: status.st_mode })
    }

    /// Holds a file only if anyone may read it, who can reach the first `top_len` bytes of its path.
    pub fn hold_public_file(
        &self,
        path: &[u8],
        top_len: usize,
        reach: Reach,
    ) -> Result<Held, Unopened> {
        self.check_way(path, top_len, reach)?;
        let held = self.hold_file(path, reach)?;
        (held.mode & ALL_READ == ALL_READ).then_some(held).ok_or(Unopened::Excluded)
    }

    /// Whether anyone who can reach the first `top_len` bytes of `path` may list that directory.
    pub fn is_public_directory(&self, path: &[u8], top_len: usize, reach: Reach) -> bool {
        self.check_way(path, top_len, reach).is_ok()
            && self.hold(path, reach).is_ok_and(|(_, status)| status.st_mode & ALL_READ == ALL_READ)
    }

    /// From the top down, so that nothing inside a private directory is touched.
    fn check_way(&self, path: &[u8], top_len: usize, reach: Reach) -> Result<(), Unopened> {
        for slash in path.find_iter("/").filter(|&slash| slash >= top_len) {
            let directory = &path[..slash];
            let known = self.searchable.lock().get(directory).copied();
            let is_searchable = match known {
                Some(known) => known,
                None => self.hold(directory, reach)?.1.st_mode & ALL_SEARCH == ALL_SEARCH,
            };
            if known.is_none() {
                self.searchable.lock().insert(directory.to_vec(), is_searchable);
            }
            is_searchable.then_some(()).ok_or(Unopened::Excluded)?;
        }
        Ok(())
    }

    pub fn open(
        &self,
        held: &Held,
        mount: &Mount,
        leased_inodes: &HashSet<u64>,
    ) -> Result<Opened, Unopened> {
        if leased_inodes.contains(&held.inode) {
            return Err(Unopened::Unavailable);
        }
        let file = self.reopen(&held.descriptor)?;
        let cache = PageCache { file, size: held.size, is_stacked: mount.is_overlay() };
        let inode = (!mount.hides_data_inodes()).then_some(held.inode);
        Ok(Opened { cache, inode, stamp: held.stamp })
    }
}

fn directory(path: &str) -> io::Result<OwnedFd> {
    Ok(open(path, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())?)
}
