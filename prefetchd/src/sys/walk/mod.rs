//! Resolves paths as a program would, to load the directories, inodes and symlinks on the way.
//!
//! Symlinks are followed here and not by the kernel, so that each step can be checked against the
//! mount table before it is taken. Nothing is opened but directories.

#[cfg(any(test, fuzzing))]
pub mod fuzz;

use std::fs::File;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use foldhash::HashMap;
use nix::dir::Dir;
use nix::fcntl::readlinkat;

use super::mounts::Storage;
use super::view::View;
use crate::types::{FileName, Reach, Scope};

/// The kernel's `MAXSYMLINKS`.
const MAX_SYMLINKS: u8 = 40;
/// Entries read of a directory. A program that searches a larger one reads only a few blocks, by
/// its index.
const MAX_LISTED: usize = 4096;

pub struct DirectoryEntry {
    pub name: Vec<u8>,
    pub inode: u64,
}

/// How many entries of a directory are worth reading, if `names` of them are looked up. Which ones
/// is not known, so in a far larger directory none is looked up.
pub fn entries_worth(names: u32) -> usize {
    if names == 0 { MAX_LISTED } else { 8 * names as usize + 256 }
}

/// At most `limit` entries, in the order of their inodes, which is that of the disk.
pub fn list(directory: File, limit: usize) -> Vec<DirectoryEntry> {
    let Ok(mut directory) = Dir::from_fd(directory.into()) else { return Vec::new() };
    let entries = directory.iter().map_while(Result::ok).filter_map(|entry| {
        let name = entry.file_name().to_bytes();
        (!matches!(name, b"." | b".."))
            .then(|| DirectoryEntry { name: name.to_vec(), inode: entry.ino() })
    });
    let mut entries: Vec<_> = entries.take(limit).collect();
    entries.sort_unstable_by_key(|entry| entry.inode);
    entries
}

pub struct Node {
    pub inode: u64,
    pub shape: Shape,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Shape {
    Directory { was_searched: bool },
    Symlink(Vec<u8>),
    Other,
}

pub struct Walker<'a> {
    view: &'a View,
    reach: Reach,
    /// By path without symlinks; `None` where there is nothing, or nothing safe to touch.
    nodes: HashMap<Vec<u8>, Option<Node>>,
}

impl<'a> Walker<'a> {
    pub fn new(view: &'a View, reach: Reach) -> Self {
        Self { view, reach, nodes: HashMap::default() }
    }

    /// Each directory, symlink and file that has been passed through so far.
    pub fn nodes(&self) -> impl Iterator<Item = (&[u8], &Node)> {
        self.nodes.iter().filter_map(|(path, node)| Some((path.as_slice(), node.as_ref()?)))
    }

    /// Where `name` leads, as a path without symlinks.
    pub fn target(&mut self, name: &FileName) -> Option<Vec<u8>> {
        let root_len =
            if let Scope::Chroot { root_len } = name.scope { root_len.into() } else { 0 };
        let (root, path) = name.bytes.split_at_checked(root_len)?;
        let mut links_left = MAX_SYMLINKS;
        self.follow(root, root.to_vec(), path, &mut links_left)
    }

    /// Resolves `name`. Returns its target if it ends in a slash, which marks a directory that was
    /// listed.
    pub fn resolve(&mut self, name: &FileName) -> Option<Vec<u8>> {
        let target = self.target(name)?;
        (name.bytes.ends_with(b"/") && self.search(&target)).then_some(target)
    }

    /// Resolves `name`. If it is a directory that was listed, that is read, and if `names` of its
    /// entries were looked up, so are they.
    pub fn read_ahead(&mut self, name: &FileName, names: u32, goes_on: impl Fn() -> bool) {
        let Some(path) = self.resolve(name) else { return };
        let Ok((directory, _)) = self.view.open_directory(&path) else { return };
        let listed = list(directory, entries_worth(names));
        if names > 0 && listed.len() < entries_worth(names) {
            for entry in listed.iter().take_while(|_| goes_on()) {
                self.inspect(&[&path, b"/".as_slice(), &entry.name].concat());
            }
        }
    }

    fn follow(
        &mut self,
        root: &[u8],
        mut at: Vec<u8>,
        path: &[u8],
        links_left: &mut u8,
    ) -> Option<Vec<u8>> {
        for component in path.split_str("/").filter(|&component| !matches!(component, b"" | b".")) {
            if component == b".." {
                at.truncate(at.rfind_byte(b'/').unwrap_or(0).max(root.len()));
                continue;
            }
            if !self.search(&at) {
                return None;
            }
            let next = [&at, b"/".as_slice(), component].concat();
            at = match self.node(&next)?.shape.clone() {
                Shape::Symlink(target) => {
                    *links_left = links_left.checked_sub(1)?;
                    let start = if target.starts_with(b"/") { root.to_vec() } else { at };
                    self.follow(root, start, &target, links_left)?
                }
                _ => next,
            };
        }
        Some(at)
    }

    /// Returns whether `path` is a directory, and notes that its entries were needed.
    fn search(&mut self, path: &[u8]) -> bool {
        let Some(Node { shape: Shape::Directory { was_searched }, .. }) = self.node(path) else {
            return false;
        };
        *was_searched = true;
        true
    }

    fn node(&mut self, path: &[u8]) -> Option<&mut Node> {
        if !self.nodes.contains_key(path) {
            self.nodes.insert(path.to_vec(), self.inspect(path));
        }
        self.nodes.get_mut(path)?.as_mut()
    }

    fn inspect(&self, path: &[u8]) -> Option<Node> {
        let mount = self.view.mounts.holding(path)?;
        // A local filesystem can be mounted below a tmpfs, so that is passed through.
        if mount.storage != Storage::Local && mount.fs_type != "tmpfs" {
            return None;
        }
        let (held, status) = self.view.hold(path, self.reach).ok()?;
        let shape = match status.st_mode & libc::S_IFMT {
            libc::S_IFDIR => Shape::Directory { was_searched: false },
            libc::S_IFLNK => Shape::Symlink(readlinkat(&held, "").ok()?.into_vec()),
            _ => Shape::Other,
        };
        Some(Node { inode: status.st_ino, shape })
    }
}
