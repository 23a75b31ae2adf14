//! One line of a mount table.

use bstr::ByteSlice;

use crate::types::DeviceNumber;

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
    pub(super) parent: Option<u32>,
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
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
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

    pub fn is_overlay(&self) -> bool {
        self.fs_type == "overlay"
    }

    /// Whether its files' content may lie in other inodes than those that `stat` names. That is so
    /// where an overlay's layers keep metadata apart from data, as composefs does.
    pub fn hides_data_inodes(&self) -> bool {
        self.option("datadir+").next().is_some()
            || self.option("lowerdir").any(|list| list.contains_str("::"))
            || (self.option("metacopy").any(|it| it == b"on") && self.upper_layer().is_none())
    }

    /// The layers that are named by absolute paths, from the lowest to the upper one.
    pub(super) fn absolute_layers(&self) -> impl Iterator<Item = &[u8]> {
        let layers = self.lower_layers().into_iter().rev().chain(self.upper_layer());
        layers.filter(|layer| layer.starts_with(b"/"))
    }

    /// The topmost first. Those that hold only content, as composefs has, come last.
    pub fn lower_layers(&self) -> Vec<&[u8]> {
        let lists = self.option("lowerdir").flat_map(|list| list.split_str(":"));
        let layers = lists.chain(self.option("lowerdir+")).chain(self.option("datadir+"));
        layers.filter(|layer| !layer.is_empty()).collect()
    }

    pub(super) fn upper_layer(&self) -> Option<&[u8]> {
        self.option("upperdir").next()
    }

    fn option(&self, name: &'static str) -> impl Iterator<Item = &[u8]> {
        let options = self.options.iter().filter_map(|option| option.split_once_str("="));
        options.filter(move |&(key, _)| key == name.as_bytes()).map(|(_, value)| value)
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
