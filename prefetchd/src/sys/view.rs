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
use foldhash::HashSet;
use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, open, openat, openat2};
use nix::sys::stat::{FileStat, Mode, fstat};

use super::mounts::{Mount, Mounts};
use super::page_cache::PageCache;
use super::roots::RootId;
use crate::types::{Bytes, FileName, FileStamp, Pid, Reach, Uid, Unopened};

pub struct Opened {
    pub cache: PageCache,
    pub inode: u64,
    pub stamp: FileStamp,
    /// `None` if everyone may read the file.
    owner: Option<Uid>,
}

impl Opened {
    /// Ignores groups and ACLs, so it may refuse a user whom they would let in.
    pub fn is_readable_by(&self, user: Uid) -> bool {
        user == Uid::ROOT || self.owner.is_none_or(|owner| owner == user)
    }
}

/// A root directory and the mounts under it.
pub struct View {
    root: OwnedFd,
    descriptors: OwnedFd,
    pub mounts: Arc<Mounts>,
}

impl View {
    pub fn own(mounts: Arc<Mounts>) -> io::Result<Self> {
        Ok(Self { root: directory("/")?, descriptors: directory("/proc/self/fd")?, mounts })
    }

    pub fn of_process(pid: Pid) -> io::Result<Self> {
        let root = directory(&format!("/proc/{}/root", pid.0))?;
        let mut mounts = Mounts::read(format!("/proc/{}/mountinfo", pid.0))?;
        mounts.assume_root_on(RootId::at(&root, String::new())?.device);
        Ok(Self { root, descriptors: directory("/proc/self/fd")?, mounts: Arc::new(mounts) })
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

    pub fn open(
        &self,
        name: &FileName,
        mount: &Mount,
        reach: Reach,
        leased_inodes: &HashSet<u64>,
    ) -> Result<Opened, Unopened> {
        let (held, status) = self.hold(&name.bytes, reach)?;
        let size = Bytes(status.st_size.cast_unsigned());
        let stamp = FileStamp::new(size.0, status.st_mtime);
        if status.st_mode & libc::S_IFMT != libc::S_IFREG {
            return Err(Unopened::Gone);
        }
        if leased_inodes.contains(&status.st_ino) {
            return Err(Unopened::Unavailable);
        }
        let file = self.reopen(&held)?;
        let cache = PageCache { file, size, is_stacked: mount.fs_type == "overlay" };
        let owner = (status.st_mode & libc::S_IROTH == 0).then_some(Uid(status.st_uid));
        Ok(Opened { cache, inode: status.st_ino, stamp, owner })
    }
}

fn directory(path: &str) -> io::Result<OwnedFd> {
    Ok(open(path, OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC, Mode::empty())?)
}
