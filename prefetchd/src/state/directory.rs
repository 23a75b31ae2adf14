//! A locked directory. Names resolve against its descriptor, so a filesystem mounted over its path
//! in the middle of a save is not written to.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{Mode, fstatat};
use nix::unistd::{UnlinkatFlags, unlinkat};

pub struct Directory(File);

impl Directory {
    /// Creates the directory if need be. Fails with `WouldBlock` if another process holds it.
    pub fn lock(path: &Path) -> io::Result<Self> {
        // Whatever we made on the root filesystem would be hidden by the mount, and stay for ever.
        if path.starts_with("/var/lib") && !Path::new("/var/lib").exists() {
            return Err(io::Error::other("/var is not mounted yet"));
        }
        // Only the last component is private: the others may be an image's /var/lib.
        path.parent().map(fs::create_dir_all).transpose()?;
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let handle = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::WouldBlock.into(),
            TryLockError::Error(error) => error,
        })?;
        // A directory that holds other things, such as /tmp, is not ours to close.
        let is_ours = |entry: fs::DirEntry| {
            let name = entry.file_name();
            ["state", super::boot::NAME].iter().any(|it| name.as_bytes().starts_with(it.as_bytes()))
        };
        if fs::read_dir(path)?.flatten().all(is_ours) && handle.metadata()?.mode() & 0o1000 == 0 {
            // This fails on a read-only filesystem, and the files are private anyway.
            let _ = handle.set_permissions(Permissions::from_mode(0o700));
        }
        Ok(Self(handle))
    }

    /// Whether `path` still leads here.
    pub fn is_at(&self, path: &Path) -> bool {
        match (self.0.metadata(), fs::metadata(path)) {
            (Ok(held), Ok(found)) => (held.dev(), held.ino()) == (found.dev(), found.ino()),
            _ => false,
        }
    }

    pub fn may_hold(&self, name: &str) -> bool {
        fstatat(&self.0, name, AtFlags::AT_SYMLINK_NOFOLLOW).err() != Some(Errno::ENOENT)
    }

    pub fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        let mut file = match self.open(name, OFlag::O_RDONLY | OFlag::O_NONBLOCK) {
            Err(Errno::ENOENT) => return Ok(None),
            other => other?,
        };
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }

    /// Returns once the content is on the device. Leaves nothing behind if it fails.
    pub fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.remove(name)?;
        let mut file = self.open(name, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL)?;
        file.write_all(bytes).and_then(|()| file.sync_all()).inspect_err(|_| {
            let _ = self.remove(name);
        })
    }

    /// Does nothing if there is no `from`.
    pub fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        unless_absent(renameat(&self.0, from, &self.0, to))
    }

    pub fn remove(&self, name: &str) -> io::Result<()> {
        unless_absent(unlinkat(&self.0, name, UnlinkatFlags::NoRemoveDir))
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_all()
    }

    fn open(&self, name: &str, flags: OFlag) -> nix::Result<File> {
        let flags = flags | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
        openat(&self.0, name, flags, Mode::S_IRUSR | Mode::S_IWUSR).map(File::from)
    }
}

fn unless_absent(result: nix::Result<()>) -> io::Result<()> {
    match result {
        Err(Errno::ENOENT) => Ok(()),
        other => Ok(other?),
    }
}
