//! Looks at the host's paths for the engine's thread, which must never wait for a disk or a server.
//! What is not cached counts as out of reach.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2, readlinkat};

use super::mounts::{Mounts, Storage};
use super::page_cache::PageCache;
use crate::types::{Bytes, PageRange};

/// The kernel also gives a look-up of cached names up if a mount or a rename anywhere coincides with it.
const ATTEMPTS: usize = 16;

/// Holds whatever `path` names, a symlink included. `EAGAIN` says that its name is not cached.
pub fn hold(path: &[u8], host: &Mounts) -> nix::Result<OwnedFd> {
    open(path, host, OFlag::O_PATH | OFlag::O_NOFOLLOW)
}

/// ext4 keeps a long target in a block, and no call reads one only if that is cached. So the caller
/// asks for a link that has just been followed.
pub fn read_link(path: &[u8], host: &Mounts) -> Option<Vec<u8>> {
    Some(readlinkat(hold(path, host).ok()?, "").ok()?.into_vec())
}

/// The contents of a regular file of root's, of at most `largest` bytes.
pub fn read_file_of_root(path: &[u8], host: &Mounts, largest: Bytes) -> Option<Vec<u8>> {
    let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOATIME;
    let file = File::from(open(path, host, flags).ok()?);
    let status = file.metadata().ok().filter(|it| it.is_file() && it.uid() == 0)?;
    let size = Bytes(status.len());
    let cache = PageCache { file, size, is_stacked: host.holding(path)?.is_overlay() };
    if size > largest || cache.lacks_any(&PageRange::whole(size).into()) {
        return None;
    }
    let mut contents = Vec::new();
    cache.file.take(size.0).read_to_end(&mut contents).ok()?;
    Some(contents)
}

fn open(path: &[u8], host: &Mounts, flags: OFlag) -> nix::Result<OwnedFd> {
    let mount = host.holding(path).filter(|_| path.starts_with(b"/"));
    mount
        .filter(|it| it.storage == Storage::Local || it.fs_type == "tmpfs")
        .ok_or(Errno::EREMOTE)?;
    let cached_only = ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
    let how = OpenHow::new()
        .flags(flags | OFlag::O_CLOEXEC)
        .resolve(ResolveFlag::RESOLVE_NO_SYMLINKS | cached_only);
    let mut results = (0..ATTEMPTS).map(|_| openat2(AT_FDCWD, path, how));
    results.find(|result| !matches!(result, Err(Errno::EAGAIN))).unwrap_or(Err(Errno::EAGAIN))
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::symlink;

    use super::*;
    use crate::sys::mounts::OWN_TABLE;

    #[test]
    fn a_file_is_read_only_while_it_is_cached_and_a_link_that_was_just_followed_is_read() {
        let directory = tempfile::tempdir_in("/var/tmp").unwrap();
        let [path, link] = ["x".repeat(80), "link".into()].map(|it| directory.path().join(it));
        fs::write(&path, "text").unwrap();
        symlink(&path, &link).unwrap();
        let file = File::open(&link).unwrap();
        let host = Mounts::read(OWN_TABLE).unwrap();
        let [path, link] = [&path, &link].map(|it| it.as_os_str().as_bytes());
        assert_eq!(read_link(link, &host).unwrap(), path);

        let is_roots = nix::unistd::geteuid().is_root();
        let read = || read_file_of_root(path, &host, Bytes::kib(1));
        assert_eq!(read(), is_roots.then(|| b"text".to_vec()));
        file.sync_all().unwrap();
        PageCache { file, size: Bytes(4), is_stacked: false }.evict();
        assert_eq!(read(), None);
    }
}
