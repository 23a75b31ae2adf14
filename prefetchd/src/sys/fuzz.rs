//! The fuzz targets for mount tables and ELF files.

use std::cell::Cell;

use bstr::ByteSlice;

use super::elf;
use super::mounts::Mounts;
use crate::types::{Bytes, DeviceNumber};

/// However large a file claims its tables to be.
const MOST_READ_OF_ELF: Bytes = Bytes::kib(256);

pub fn mount_tables() -> Vec<Vec<u8>> {
    let host = "\
20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
21 20 0:30 /@home /home rw - btrfs /dev/sda2 rw,subvol=/@home
22 21 0:31 / /home/a\\040b rw - fuse.sshfs host: rw
23 20 8:3 / /mnt rw - xfs /dev/sda3 rw
24 23 0:32 / /mnt rw - tmpfs none rw
25 20 8:1 /srv/app /opt rw - ext4 /dev/sda1 rw
26 20 0:33 / /usr ro - overlay composefs ro,lowerdir+=/a,datadir+=/b
27 20 0:34 / /merged rw - overlay overlay rw,lowerdir=/a:/b\\072c::/d,upperdir=/u
";
    let chroot =
        "31 30 0:5 / /proc rw - proc proc rw\n32 30 8:1 /home /home rw - ext4 /dev/sda1 rw\n";
    let reused_id = host.replace("24 23", "20 23");
    vec![host.into(), chroot.into(), reused_id.into()]
}

pub fn check_mount_table(input: &[u8]) -> bool {
    let mut mounts = Mounts::parse(input);
    let is_understood = mounts.holding(b"/").is_some();
    mounts.assume_root_on(DeviceNumber::new(8, 1));
    // The table's own words are the paths most likely to matter.
    for word in input.fields().filter(|word| word.starts_with(b"/")).take(32) {
        let path = [word.trim_end_with(|c| c == '/'), b"/file"].concat();
        let Some(mount) = mounts.holding(&path) else { continue };
        let rest =
            path.strip_prefix(&*mount.point).expect("a mount holds a path that is not in it");
        assert!(rest.is_empty() || rest.starts_with(b"/"));
        assert!(mount.lower_layers().iter().all(|layer| !layer.is_empty()));
        mounts.aliases(mount.device, &path);
        for preferred in [&path, word] {
            if let Some((found, there)) = mounts.locate(mount.device, &path, preferred) {
                assert_eq!(there.device, mount.device);
                assert_eq!(mounts.holding(&found).map(|holder| holder.id), Some(there.id));
            }
        }
    }
    is_understood
}

pub fn elf_files() -> Vec<Vec<u8>> {
    let header = [u64::from_le_bytes(*b"\x7fELF\x02\x01\x01\0"), 0, 0, 0, 64, 0, 0, 2];
    // A type and flags, an offset, two addresses, two sizes and an alignment.
    let writable = [1 | 6 << 32, 0, 0x1000, 0, 0x2000, 0x2000, 0];
    let dynamic = [2, 176, 0, 0, 96, 96, 0];
    // Tags and values: the strings, a library, a search path, and a table of relocations.
    let entries = [5, 0x1000 + 272, 1, 1, 29, 11, 7, 0x1100, 8, 24, 0, 0];
    let words = [header.as_slice(), &writable, &dynamic, &entries].concat();
    let strings = *b"\0libc.so.6\0$ORIGIN/../lib:/opt\0";
    vec![words.into_iter().flat_map(u64::to_le_bytes).chain(strings).collect()]
}

pub fn check_elf_file(input: &[u8]) -> bool {
    let asked_for = Cell::new(Bytes::ZERO);
    let parsed = elf::parse(|offset, length| {
        asked_for.update(|total| total + Bytes(length as u64));
        let rest = input.get(offset as usize..).unwrap_or_default();
        rest[..length.min(rest.len())].to_vec()
    });
    assert!(asked_for.get() <= MOST_READ_OF_ELF, "it read {}", asked_for.get());
    let Some(dynamic) = parsed else { return false };
    assert!(dynamic.needed.iter().chain(&dynamic.directories).all(|name| !name.contains(&0)));
    assert!(dynamic.relocated.ranges().iter().all(|range| !range.is_empty()));
    !dynamic.needed.is_empty()
}
