//! The pages of files that a process has in its page tables.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bstr::ByteSlice;

use super::page_cache::page_size;
use crate::types::{Bytes, DeviceNumber, PageRange, PageSet, Pid};

/// Of each area. Its entries in `pagemap` then take 2 MiB.
const MOST_READ: Bytes = Bytes::mib(1024);

/// One line of `/proc/PID/maps` that names a file.
#[derive(Debug, PartialEq)]
pub struct Area {
    addresses: Range<u64>,
    offset: Bytes,
    pub device: DeviceNumber,
    pub inode: u64,
    pub path: Vec<u8>,
}

impl Area {
    pub fn all_of(pid: Pid) -> io::Result<Vec<Self>> {
        let maps = std::fs::read(format!("/proc/{}/maps", pid.0))?;
        Ok(maps.lines().filter_map(Self::parse).collect())
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let (fields, path) = line.split_at(line.find_byte(b'/')?);
        let fields: Vec<_> = fields.to_str().ok()?.split([' ', ':']).collect();
        let [addresses, _, offset, major, minor, inode, ..] = fields[..] else { return None };
        let (start, end) = addresses.split_once('-')?;
        let wide = |text| u64::from_str_radix(text, 16).ok();
        let narrow = |text| u32::from_str_radix(text, 16).ok();
        Some(Self {
            addresses: wide(start)?..wide(end)?,
            offset: Bytes(wide(offset)?),
            device: DeviceNumber::new(narrow(major)?, narrow(minor)?),
            inode: inode.parse().ok()?,
            path: path.to_vec(),
        })
    }

    fn size(&self) -> Bytes {
        Bytes(self.addresses.end.saturating_sub(self.addresses.start))
    }

    /// As pages of the file.
    pub fn present_pages(&self, pid: Pid) -> io::Result<PageSet> {
        const PRESENT: u64 = 1 << 63;
        let page = page_size();
        let mut entries = vec![0u64; (self.size().min(MOST_READ).0 / page.0) as usize];
        let place = self.addresses.start / page.0 * size_of::<u64>() as u64;
        let pagemap = File::open(format!("/proc/{}/pagemap", pid.0))?;
        pagemap.read_exact_at(bytemuck::cast_slice_mut(&mut entries), place)?;
        let present = entries.into_iter().zip(0..).filter(|(entry, _)| entry & PRESENT != 0);
        let offsets = present.map(|(_, index)| Bytes(self.offset.0.saturating_add(index * page.0)));
        Ok(offsets.map(|offset| PageRange::covering(offset, page)).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_areas_of_files_are_parsed_and_their_paths_may_hold_spaces() {
        let area = Area::parse(b"7f00-9f00 r-xp 00001000 fe:0a 42     /opt/a b:c.so").unwrap();
        assert_eq!((area.size(), area.offset, area.inode), (Bytes::kib(8), Bytes::kib(4), 42));
        assert_eq!((area.device, &*area.path), (DeviceNumber::new(254, 10), &b"/opt/a b:c.so"[..]));
        assert_eq!(Area::parse(b"7f00-9f00 rw-p 00000000 00:00 0      [heap]"), None);
    }
}
