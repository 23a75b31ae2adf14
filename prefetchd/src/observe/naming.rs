//! Turns the two paths of a record into the name by which the daemon can find the file again.

use std::io;
use std::sync::Arc;

use bstr::ByteSlice;
use prefetchd_common::{OVERLAYFS_MAGIC, PATH_MAX, flag};

use super::record::Sighting;
use crate::config::Filter;
use crate::sys::mounts::{LiveMounts, Mount, Mounts, Storage};
use crate::types::{DeviceNumber, FileName, FileStamp, Scope, without_dots};

pub struct Namer {
    pub filter: Filter,
    mounts: LiveMounts,
    /// For records still on the ring from before an unmount.
    retired: Option<Arc<Mounts>>,
    pub has_new_mounts: bool,
    /// Paths that are too long only once the daemon has spelt them.
    pub too_long: u64,
}

impl Namer {
    pub fn new(filter: Filter) -> io::Result<Self> {
        Ok(Self {
            filter,
            mounts: LiveMounts::open()?,
            retired: None,
            has_new_mounts: false,
            too_long: 0,
        })
    }

    pub fn mounts(&self) -> &Arc<Mounts> {
        self.mounts.table()
    }

    pub fn refresh_mounts(&mut self) -> bool {
        let refreshed = self.mounts.refresh();
        let refreshed =
            refreshed.inspect_err(|error| tracing::warn!("cannot read the mounts: {error}"));
        let Ok(Some(replaced)) = refreshed else { return false };
        self.retired.get_or_insert(replaced);
        self.has_new_mounts = true;
        true
    }

    pub fn ring_is_empty(&mut self) {
        self.retired = None;
    }

    /// The name of a file, and whether its filesystem may be read.
    pub fn file(&mut self, sighting: &Sighting) -> (FileName, bool) {
        match self.locate(sighting) {
            Some((path, is_readable)) => (FileName::host(&path), is_readable),
            None => (
                FileName::new(Scope::Private(sighting.stamp()), &sighting.seen),
                sighting.is_local(),
            ),
        }
    }

    pub fn allows(&mut self, name: &FileName, seen: &[u8]) -> bool {
        let fits = name.bytes.len() < PATH_MAX;
        self.too_long += u64::from(!fits);
        fits && self.filter.allows_path(&name.bytes) && !self.filter.excludes_path(seen)
    }

    /// Whether a file may be learned whose open went unseen, and so could have been by any path.
    pub fn allows_unseen(&self, sighting: &Sighting) -> bool {
        if !self.filter.excludes_any_path() {
            return true;
        }
        let within = &sighting.within_filesystem;
        let aliases = self.mounts().aliases(DeviceNumber(sighting.record.device), within);
        // Any directory above it may be some container's root.
        let in_chroots = within.find_iter("/").map(|slash| &within[slash..]);
        !aliases
            .iter()
            .map(Vec::as_slice)
            .chain(in_chroots)
            .any(|path| self.filter.excludes_path(path))
    }

    /// The name of a look-up. One that failed is named by the directory that it searched.
    pub fn lookup(&mut self, start: &Sighting) -> Option<FileName> {
        let asked = start.text.strip_suffix(b"\0")?;
        let host = self.locate(start).map(|(host, _)| host);
        self.spell(host, &start.seen, asked, start)
    }

    /// The absolute path that `file` was opened by, if that is not the one that its process sees it at.
    pub fn link(&self, file: &FileName, opened: &Sighting) -> Option<FileName> {
        let asked = opened.text.strip_suffix(b"\0")?;
        if asked == opened.seen {
            return None;
        }
        let root = file.bytes.strip_suffix(&*opened.seen).filter(|_| !file.is_private());
        self.spell(root.map(<[u8]>::to_vec), b"", asked, opened)
    }

    /// `asked` begins in a directory that its process sees as `seen`, and the daemon as `host`.
    fn spell(
        &self,
        host: Option<Vec<u8>>,
        seen: &[u8],
        asked: &[u8],
        start: &Sighting,
    ) -> Option<FileName> {
        let (directory, scope) = match host {
            Some(host) => {
                let root_len = host.strip_suffix(seen).map_or(0, <[u8]>::len).try_into().ok()?;
                (host, if root_len == 0 { Scope::Host } else { Scope::Chroot { root_len } })
            }
            None => (seen.to_vec(), Scope::Private(FileStamp::default())),
        };
        let mut path = joined(directory, asked);
        // A guess, since symlinks may lead elsewhere; where they do, only their own names are kept.
        let target = without_dots(&path);
        let is_on_storage = matches!(scope, Scope::Private(_))
            || self.mounts().holding(&target).is_some_and(|mount| match mount.storage {
                Storage::Local => true,
                Storage::Remote => self.filter.allows_remote_filesystem(&mount.fs_type),
                Storage::None => false,
            });
        let is_excluded = !self.filter.allows_path(&target)
            || self.filter.excludes_path(&path)
            || self.filter.excludes_path(&without_dots(&joined(seen.to_vec(), asked)));
        if !is_on_storage || is_excluded || !self.filter.allows_program(&target) {
            return None;
        }
        if start.has(flag::ABSENT) {
            path.truncate(path.rfind_byte(b'/')? + 1);
        } else if start.has(flag::DIRECTORY) {
            path.push(b'/');
        }
        (!path.is_empty() && path.len() < PATH_MAX).then(|| FileName::new(scope, &path))
    }

    /// The path in the daemon's view, if it has one that will last, and whether it may be read.
    fn locate(&mut self, sighting: &Sighting) -> Option<(Vec<u8>, bool)> {
        let (device, within) = (DeviceNumber(sighting.record.device), &sighting.within_filesystem);
        let search = |namer: &Self| {
            let mut tables = [Some(namer.mounts()), namer.retired.as_ref()].into_iter().flatten();
            let (path, mount) =
                tables.find_map(|table| table.locate(device, within, &sighting.seen))?;
            Some((path, namer.may_read(mount)))
        };
        let found = search(self).or_else(|| self.refresh_mounts().then(|| search(self))?)?;
        // A container's root is mounted somewhere new each time, but its files stay the same.
        let is_container = sighting.record.filesystem_magic == OVERLAYFS_MAGIC
            && sighting.has(flag::ONE_PATH)
            && found.0 != sighting.seen;
        (!is_container).then_some(found)
    }

    fn may_read(&self, mount: &Mount) -> bool {
        match mount.storage {
            Storage::Local => true,
            Storage::Remote => self.filter.allows_remote_filesystem(&mount.fs_type),
            Storage::None => false,
        }
    }
}

fn joined(mut directory: Vec<u8>, path: &[u8]) -> Vec<u8> {
    for component in path.split_str("/").filter(|&component| !matches!(component, b"" | b".")) {
        directory.push(b'/');
        directory.extend_from_slice(component);
    }
    directory
}
