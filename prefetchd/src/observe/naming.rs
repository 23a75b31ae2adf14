//! Turns the two paths of a record into the name by which the daemon can find the file again.

use std::io;
use std::sync::Arc;

use bstr::ByteSlice;
use prefetchd_common::{OVERLAYFS_MAGIC, PATH_MAX, PathRecord, flag};

use crate::config::Filter;
use crate::sys::mounts::{LiveMounts, Mount, Mounts, Storage};
use crate::types::{DeviceNumber, FileName, FileStamp, Scope};

/// btrfs, overlayfs, ZFS, bcachefs and EROFS, which are local though their device is anonymous.
const LOCAL_MAGICS: [u32; 5] =
    [0x9123_683e, OVERLAYFS_MAGIC, 0x2fc1_2fc1, 0xca45_1a4e, 0xe0f5_e1e2];
const FUSE_MAGIC: u32 = 0x6573_5546;

/// A [`PathRecord`] and what follows it.
pub struct Sighting<'a> {
    pub record: PathRecord,
    within_filesystem: Vec<u8>,
    pub seen: Vec<u8>,
    pub text: &'a [u8],
}

impl<'a> Sighting<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (record, tail) = bytes.split_at_checked(size_of::<PathRecord>())?;
        let record: PathRecord = bytemuck::pod_read_unaligned(record);
        let (within, tail) = tail.split_at_checked(record.filesystem_path_len as usize)?;
        let (seen, text) = tail.split_at_checked(record.seen_path_len as usize)?;
        let within_filesystem = root_first(within);
        let seen = if record.header.flags & flag::ONE_PATH == 0 {
            root_first(seen)
        } else {
            within_filesystem.clone()
        };
        Some(Self { record, within_filesystem, seen, text })
    }

    pub fn has(&self, flag: u16) -> bool {
        self.record.header.flags & flag != 0
    }

    pub fn stamp(&self) -> FileStamp {
        FileStamp::new(self.record.size_bytes, self.record.modified_unix_s)
    }

    fn is_local(&self) -> bool {
        let magic = self.record.filesystem_magic;
        magic != FUSE_MAGIC
            && (!DeviceNumber(self.record.device).is_anonymous() || LOCAL_MAGICS.contains(&magic))
    }
}

fn root_first(leaf_first: &[u8]) -> Vec<u8> {
    let mut path = Vec::with_capacity(leaf_first.len());
    for component in leaf_first.rsplit(|&byte| byte == 0).filter(|component| !component.is_empty())
    {
        path.push(b'/');
        path.extend_from_slice(component);
    }
    path
}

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

    /// The name of a look-up. One that failed is named by the directory that it searched.
    pub fn lookup(&mut self, start: &Sighting) -> Option<FileName> {
        let asked = start.text.strip_suffix(b"\0")?;
        let (directory, scope) = match self.locate(start) {
            Some((host, _)) => {
                let root_len =
                    host.strip_suffix(&*start.seen).map_or(0, <[u8]>::len).try_into().ok()?;
                (host, if root_len == 0 { Scope::Host } else { Scope::Chroot { root_len } })
            }
            None => (start.seen.clone(), Scope::Private(FileStamp::default())),
        };
        let mut path = joined(directory, asked);
        // A guess, since symlinks may lead elsewhere; where they do, only their own names are kept.
        let target = without_dots(&path);
        let is_on_storage = matches!(scope, Scope::Private(_))
            || self.mounts().holding(&target).is_some_and(|mount| mount.storage == Storage::Local);
        let is_excluded = !self.filter.allows_path(&target)
            || self.filter.excludes_path(&path)
            || self.filter.excludes_path(&without_dots(&joined(start.seen.clone(), asked)));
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

fn without_dots(path: &[u8]) -> Vec<u8> {
    path.split_str("/").fold(Vec::new(), |mut plain, component| {
        if component == b".." {
            plain.truncate(plain.rfind_byte(b'/').unwrap_or(0));
            return plain;
        }
        joined(plain, component)
    })
}
