//! Where a file's pages lie on its device (FIEMAP).

use std::os::fd::{AsFd, AsRawFd};

use bytemuck::Zeroable;

use crate::types::{Bytes, Extent, PageRange};

const EXTENTS_PER_CALL: usize = 32;
/// A file in more pieces than this gains little from being sorted.
const MAX_EXTENTS: usize = 4096;

const LAST: u32 = 0x1;
/// Unknown, or inline in the metadata.
const UNPLACED: u32 = 0x2 | 0x200;

#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
struct FiemapExtent {
    logical: u64,
    physical: u64,
    length: u64,
    _reserved: [u64; 2],
    flags: u32,
    _more_reserved: [u32; 3],
}

#[repr(C)]
#[derive(Zeroable)]
struct Fiemap {
    start: u64,
    length: u64,
    _flags: u32,
    mapped: u32,
    capacity: u32,
    _reserved: u32,
    extents: [FiemapExtent; EXTENTS_PER_CALL],
}

// The request's size is that of the header alone.
nix::ioctl_readwrite_bad!(fiemap, nix::request_code_readwrite!(b'f', 11, 32), Fiemap);

/// The extents that overlap `span`. Empty where the filesystem does not tell.
pub fn of(file: impl AsFd, span: PageRange) -> Vec<Extent> {
    let mut extents = Vec::new();
    let (mut start, end) = (span.offset().0, Bytes::of_pages(span.end).0);
    while start < end && extents.len() < MAX_EXTENTS {
        let mut map = Fiemap {
            start,
            length: end - start,
            capacity: EXTENTS_PER_CALL as u32,
            ..Fiemap::zeroed()
        };
        // SAFETY: `map` is a `struct fiemap` with room for `capacity` extents.
        let _ = unsafe { fiemap(file.as_fd().as_raw_fd(), &raw mut map) };
        let found = &map.extents[..(map.mapped as usize).min(EXTENTS_PER_CALL)];
        extents.extend(found.iter().filter(|extent| extent.flags & UNPLACED == 0).map(|extent| {
            Extent {
                pages: PageRange::covering(Bytes(extent.logical), Bytes(extent.length)),
                position: Bytes(extent.physical),
            }
        }));
        match found.get(EXTENTS_PER_CALL - 1) {
            Some(last) if last.flags & LAST == 0 => {
                start = (last.logical + last.length).max(start + 1)
            }
            _ => break,
        }
    }
    extents
}

/// The pages of the device that hold the first `length` bytes of `file`.
pub fn device_pages(file: impl AsFd, length: Bytes) -> Vec<PageRange> {
    let span = PageRange::whole(length);
    let extents = of(file, span).into_iter();
    extents.map(|it| PageRange::covering(it.position, it.pages.intersect(span).bytes())).collect()
}
