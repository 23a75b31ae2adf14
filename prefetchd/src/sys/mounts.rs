//! A mount table, to tell what a path is on without touching it.
//!
//! Touching a path can set off an automount, or hang on a dead server. Reading the table cannot.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::types::{DeviceNumber, below};

pub const OWN_TABLE: &str = "/proc/self/mountinfo";

/// Local filesystems whose device number names no device.
const LOCAL_TYPES: [&str; 5] = ["btrfs", "overlay", "zfs", "bcachefs", "erofs"];
const NETWORK_TYPES: [&str; 11] =
    ["nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "afs", "coda", "lustre", "virtiofs", "vboxsf"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Local,
    /// Served by a process or another machine, which may never answer.
    Remote,
    /// Nothing to read from: procfs, tmpfs, autofs and their like.
    None,
}

/// Paths here have no trailing slash, so the root directory is the empty path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub id: u32,
    parent: Option<u32>,
    pub device: DeviceNumber,
    /// The directory of the filesystem that appears at `point`.
    pub root: Vec<u8>,
    pub point: Vec<u8>,
    pub fs_type: String,
    pub source: Vec<u8>,
    options: Vec<Vec<u8>>,
    pub storage: Storage,
}

impl Mount {
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        let mut text = || fields.next()?.to_str().ok();
        let (id, parent, device) =
            (text()?.parse().ok()?, text()?.parse().ok(), DeviceNumber::parse(text()?)?);
        let mut path = || Some(unescape(fields.next()?.trim_end_with(|c| c == '/')));
        let (root, point) = (path()?, path()?);
        let mut fields = fields.skip_while(|&field| field != b"-").skip(1);
        let fs_type = fields.next()?.to_str_lossy().into_owned();
        let storage =
            if fs_type.split('.').next().is_some_and(|base| base == "fuse" || base == "fuseblk")
                || NETWORK_TYPES.contains(&&*fs_type)
            {
                Storage::Remote
            } else if !device.is_anonymous() || LOCAL_TYPES.contains(&&*fs_type) {
                Storage::Local
            } else {
                Storage::None
            };
        let source = unescape(fields.next()?);
        let options = fields.next()?.split_str(",").map(unescape).collect();
        Some(Self { id, parent, device, root, point, fs_type, source, options, storage })
    }

    /// ZFS reads ahead into its ARC, where neither `cachestat` nor `mincore` sees it.
    pub fn has_own_cache(&self) -> bool {
        self.fs_type == "zfs"
    }

    /// The lowest layer of an overlay, where most of its files' content is.
    fn lowest_layer(&self) -> Option<&[u8]> {
        self.lower_layers().pop()
    }

    /// The topmost first. Those that hold only content, as composefs has, come last.
    pub fn lower_layers(&self) -> Vec<&[u8]> {
        let lists = self.option("lowerdir").flat_map(|list| list.split_str(":"));
        let layers = lists.chain(self.option("lowerdir+")).chain(self.option("datadir+"));
        layers.filter(|layer| !layer.is_empty()).collect()
    }

    fn upper_layer(&self) -> Option<&[u8]> {
        self.option("upperdir").next()
    }

    fn option(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        let options = self.options.iter().filter_map(|option| option.split_once_str("="));
        options.filter(move |&(key, _)| key == name.as_bytes()).map(|(_, value)| value)
    }
}

#[derive(Debug, Default)]
pub struct Mounts {
    by_point: HashMap<Vec<u8>, Vec<Arc<Mount>>>,
    /// Those that show the most of their filesystem first.
    by_device: HashMap<DeviceNumber, Vec<Arc<Mount>>>,
}

impl Mounts {
    pub fn read(table: impl AsRef<Path>) -> io::Result<Self> {
        std::fs::read(table).map(|text| Self::parse(&text))
    }

    pub fn parse(mountinfo: &[u8]) -> Self {
        let all: Vec<_> = mountinfo.lines().filter_map(Mount::parse).collect();
        let ids: HashSet<_> = all.iter().map(|mount| mount.id).collect();
        let remote =
            all.iter().filter(|mount| mount.storage == Storage::Remote && !mount.point.is_empty());
        let remote_points: Vec<_> = remote.map(|mount| mount.point.clone()).collect();
        let mut mounts = Self::default();
        for mut mount in all {
            mount.parent =
                mount.parent.filter(|parent| *parent != mount.id && ids.contains(parent));
            // The way to it leads through a server.
            if remote_points
                .iter()
                .any(|point| below(&mount.point, point).is_some_and(|rest| !rest.is_empty()))
            {
                mount.storage = Storage::Remote;
            }
            let mount = Arc::new(mount);
            mounts.by_point.entry(mount.point.clone()).or_default().push(Arc::clone(&mount));
            mounts.by_device.entry(mount.device).or_default().push(mount);
        }
        mounts.by_device.values_mut().for_each(|same| same.sort_by_key(|mount| mount.root.len()));
        mounts
    }

    /// The table of a process that is chrooted below the top of a mount leaves that mount out.
    pub fn assume_root_on(&mut self, device: DeviceNumber) {
        if self.holding(b"/").is_none() && !device.is_anonymous() {
            let line = format!("{} 0 {device} / / - unknown none rw", u32::MAX);
            let Some(root) = Mount::parse(line.as_bytes()) else { return };
            for mount in self.by_point.values_mut().flatten() {
                Arc::make_mut(mount).parent.get_or_insert(root.id);
            }
            self.by_point.insert(Vec::new(), vec![Arc::new(root)]);
        }
    }

    /// The mount that a path without symlinks ends up on.
    pub fn holding(&self, path: &[u8]) -> Option<&Arc<Mount>> {
        let mut current: Option<&Arc<Mount>> = None;
        for end in path.find_iter("/").chain([path.len()]) {
            let Some(here) = self.by_point.get(&path[..end]) else { continue };
            // Each may be mounted over by the next. A table that changed while it was read can
            // have an id twice, and so a cycle.
            for _ in here {
                let parent = current.map(|below| below.id);
                let Some(above) = here.iter().find(|mount| mount.parent == parent) else { break };
                current = Some(above);
            }
        }
        current
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Mount>> {
        self.by_point.values().flatten()
    }

    /// The mount that really holds the files of `mount`, which may be an overlay in another table.
    pub fn storing<'a>(&'a self, mount: &'a Mount) -> &'a Mount {
        mount.lowest_layer().and_then(|layer| self.holding(layer)).map_or(mount, |lower| lower)
    }

    pub fn on(&self, device: DeviceNumber) -> impl Iterator<Item = &Arc<Mount>> {
        self.by_device.get(&device).into_iter().flatten()
    }

    /// Every path by which a file can be reached, through binds and overlays too.
    pub fn aliases(&self, device: DeviceNumber, within: &[u8]) -> Vec<Vec<u8>> {
        let mounts = self.on(device);
        let mut paths: Vec<_> = mounts
            .filter_map(|mount| Some([&mount.point, below(within, &mount.root)?].concat()))
            .collect();
        for overlay in self.iter().filter(|mount| mount.fs_type == "overlay") {
            for layer in overlay.lower_layers().into_iter().chain(overlay.upper_layer()) {
                let rest = paths.iter().find_map(|path| below(path, layer));
                paths.extend(rest.map(|rest| [&overlay.point, rest].concat()));
            }
        }
        paths
    }

    /// Where a file appears, given its path within the filesystem on `device`. Of several places,
    /// `preferred` is taken if it is one.
    pub fn locate(
        &self,
        device: DeviceNumber,
        within: &[u8],
        preferred: &[u8],
    ) -> Option<(Vec<u8>, &Arc<Mount>)> {
        let candidates = self.by_device.get(&device)?;
        if let Some(mount) = self.holding(preferred)
            && mount.device == device
            && below(within, &mount.root) == Some(&preferred[mount.point.len()..])
        {
            return Some((preferred.to_vec(), mount));
        }
        candidates.iter().find_map(|mount| {
            let path = [&mount.point, below(within, &mount.root)?].concat();
            (self.holding(&path)?.id == mount.id).then_some((path, mount))
        })
    }
}

/// mountinfo writes awkward bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match *field {
            [] => return bytes,
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ref rest @ ..] => {
                bytes.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, ref rest @ ..] => {
                bytes.push(byte);
                rest
            }
        };
    }
}

/// The daemon's own table, read again when it has changed.
pub struct LiveMounts {
    alarm: File,
    table: Arc<Mounts>,
}

impl LiveMounts {
    pub fn open() -> io::Result<Self> {
        Ok(Self { alarm: File::open(OWN_TABLE)?, table: Arc::new(Mounts::read(OWN_TABLE)?) })
    }

    pub fn table(&self) -> &Arc<Mounts> {
        &self.table
    }

    /// Returns the table that was replaced, if there has been a change.
    pub fn refresh(&mut self) -> io::Result<Option<Arc<Mounts>>> {
        let mut alarm = [PollFd::new(self.alarm.as_fd(), PollFlags::POLLPRI)];
        if poll(&mut alarm, PollTimeout::ZERO)? == 0 {
            return Ok(None);
        }
        Ok(Some(std::mem::replace(&mut self.table, Arc::new(Mounts::read(OWN_TABLE)?))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: &[u8] = b"\
20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
21 20 0:30 /@home /home rw - btrfs /dev/sda2 rw,subvol=/@home
22 21 0:31 / /home/a\\040b rw - fuse.sshfs host: rw
23 20 8:3 / /mnt/hidden rw - xfs /dev/sda3 rw
24 20 0:32 / /mnt rw - tmpfs none rw
25 20 8:1 /srv/app /opt rw - ext4 /dev/sda1 rw
";

    #[test]
    fn a_path_is_on_the_topmost_mount_above_it() {
        let mounts = Mounts::parse(TABLE);
        let holding = |path: &[u8]| mounts.holding(path).map(|mount| (mount.id, mount.storage));
        assert_eq!(holding(b"/homely"), Some((20, Storage::Local)));
        assert_eq!(holding(b"/home/x"), Some((21, Storage::Local)));
        assert_eq!(holding(b"/home/a b/x"), Some((22, Storage::Remote)));
        assert_eq!(holding(b"/mnt/hidden/x"), Some((24, Storage::None)));
    }

    #[test]
    fn a_file_is_located_through_subvolumes_and_binds_but_not_under_another_mount() {
        let mounts = Mounts::parse(TABLE);
        let locate = |device, within: &str, seen: &str| {
            let found =
                mounts.locate(DeviceNumber::parse(device)?, within.as_bytes(), seen.as_bytes());
            String::from_utf8(found?.0).ok()
        };
        assert_eq!(locate("0:30", "/@home/x", "/x").as_deref(), Some("/home/x"));
        assert_eq!(locate("8:1", "/srv/app/x", "/opt/x").as_deref(), Some("/opt/x"));
        assert_eq!(locate("8:1", "/srv/app/x", "/app/x").as_deref(), Some("/srv/app/x"));
        assert_eq!(locate("8:3", "/x", "/mnt/hidden/x"), None);
    }

    #[test]
    fn an_overlays_content_is_in_its_last_layer_however_they_were_given() {
        let lowest = |options: &str| {
            let mount =
                Mount::parse(format!("9 1 0:40 / /usr ro - overlay none {options}").as_bytes());
            mount.unwrap().lowest_layer().map(|layer| layer.to_str().unwrap().to_owned()).unwrap()
        };
        assert_eq!(lowest("ro,lowerdir=/a:/b\\054c,upperdir=/u"), "/b,c");
        assert_eq!(lowest("ro,lowerdir+=/a,lowerdir+=/b"), "/b");
        assert_eq!(
            lowest("ro,lowerdir+=/run/meta,datadir+=/sysroot/objects,metacopy=on"),
            "/sysroot/objects"
        );
        assert_eq!(lowest("ro,lowerdir=/run/meta::/sysroot/objects"), "/sysroot/objects");
    }

    #[test]
    fn a_file_has_an_alias_in_each_bind_and_overlay_that_shows_it() {
        let overlay = b"26 20 0:40 / /merged rw - overlay none rw,lowerdir=/srv\n";
        let mounts = Mounts::parse(&[TABLE, overlay].concat());
        let aliases = mounts.aliases(DeviceNumber::new(8, 1), b"/srv/app/x");
        assert_eq!(aliases, [&b"/srv/app/x"[..], b"/opt/x", b"/merged/app/x"]);
    }

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_mount_point_is_read_back(name in "[ -.0-~\t\n]{1,20}") {
            let escaped: String = name.bytes().map(|byte| format!("\\{byte:03o}")).collect();
            let mounts = Mounts::parse(format!("9 1 8:1 / /{escaped} rw - ext4 none rw").as_bytes());
            let path = format!("/{name}/file");
            proptest::prop_assert_eq!(mounts.holding(path.as_bytes()).map(|mount| mount.id), Some(9));
        }
    }
}
