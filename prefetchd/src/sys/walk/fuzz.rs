//! The fuzz target for the symlink walk, in a scratch directory that stands for a chroot.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use nix::errno::Errno;
use nix::fcntl::{OFlag, OpenHow, ResolveFlag, openat2};
use tempfile::TempDir;

use super::Walker;
use crate::sys::mounts::Mounts;
use crate::sys::view::View;
use crate::types::{FileName, Reach, Scope};

const DIRECTORIES: [&str; 3] = ["a/b", "c", "r/d"];
const LINKS: [&str; 5] = ["l", "m", "a/l", "a/b/l", "r/l"];

/// The path to look up, and then the target of each of [`LINKS`], a line each.
pub fn walks() -> Vec<Vec<u8>> {
    let walks = [
        "/l/l/../b/./l\na\n/c\nb\n../../m\n/a",
        "/m/../../../a/l\n../../..\nl/r/l\n/r/d\n/f\n/",
        "/l\nm\nl\n.\n..\nl",
    ];
    walks.map(Vec::from).into()
}

struct Jail {
    root: PathBuf,
    all_local: View,
    /// In which `r` is a server's.
    with_remote: View,
    _scratch: TempDir,
}

thread_local! {
    static JAIL: Jail = Jail::new();
}

impl Jail {
    fn new() -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().canonicalize().unwrap().join("jail");
        DIRECTORIES.iter().for_each(|name| fs::create_dir_all(root.join(name)).unwrap());
        File::create(root.join("f")).unwrap();
        let view = |table: &str| View::own(Arc::new(Mounts::parse(table.as_bytes()))).unwrap();
        let local = "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n";
        let remote = format!("{local}2 1 0:40 / {}/r rw - nfs4 server:/ rw\n", root.display());
        Self { all_local: view(local), with_remote: view(&remote), root, _scratch: scratch }
    }

    fn relink<'a>(&self, mut targets: impl Iterator<Item = &'a [u8]>) {
        for link in LINKS.map(|name| self.root.join(name)) {
            // There may be no link yet, and the kernel refuses some targets.
            let _ = fs::remove_file(&link);
            let _ = symlink(OsStr::from_bytes(targets.next().unwrap_or_default()), link);
        }
    }

    /// The inode of the directory that the kernel finds at `path`.
    fn directory_at(&self, path: &[u8]) -> Option<u64> {
        let how = OpenHow::new()
            .flags(OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::RESOLVE_IN_ROOT);
        let root = File::open(&self.root).unwrap();
        // A rename anywhere on the machine makes it ask for another try.
        let mut tries = std::iter::repeat_with(|| openat2(&root, path, how));
        let held = tries.find(|opened| !matches!(opened, Err(Errno::EAGAIN)))?.ok()?;
        Some(File::from(held).metadata().unwrap().ino())
    }

    fn check(&self, path: &[u8]) -> bool {
        let root = self.root.as_os_str().as_bytes();
        let scope = Scope::Chroot { root_len: root.len().try_into().unwrap() };
        let name = FileName::new(scope, &[root, b"/", path, b"/"].concat());

        let mut walker = Walker::new(&self.with_remote, Reach::Device);
        walker.read_ahead(&name, 1, || true);
        for (met, _) in walker.nodes() {
            let met = Path::new(OsStr::from_bytes(met));
            assert!(met.starts_with(&self.root), "it left the chroot for {met:?}");
            assert!(!met.starts_with(self.root.join("r")), "it touched a server's {met:?}");
        }

        let found = Walker::new(&self.all_local, Reach::Device).resolve(&name);
        let Some(expected) = self.directory_at(path) else { return false };
        let found = found.map(|path| fs::symlink_metadata(OsStr::from_bytes(&path)).unwrap().ino());
        assert_eq!(found, Some(expected), "it differs from the kernel");
        true
    }
}

pub fn check_walk(input: &[u8]) -> bool {
    let mut lines = input.split_str("\n");
    let path = lines.next().unwrap_or_default();
    JAIL.with(|jail| {
        jail.relink(lines);
        jail.check(path)
    })
}
