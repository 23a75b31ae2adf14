//! What the dynamic loader will read of an ELF file, and which libraries it will look for.
//!
//! Anyone can write such a file, so every count and offset is bounded before it is used. Only the
//! little-endian 64-bit kind is understood.

use bstr::ByteSlice;

use crate::types::{Bytes, PageRange, PageSet};

const MAGIC: &[u8] = b"\x7fELF\x02\x01";
const SEGMENT_BYTES: usize = 56;
const MAX_SEGMENTS: usize = 64;
const MAX_DYNAMIC_BYTES: usize = 8192;
const MAX_STRING_BYTES: usize = 1024;
const MAX_NEEDED: usize = 128;

const PT_LOAD: u32 = 1;
const PT_DYNAMIC: u32 = 2;
const PF_W: u32 = 2;
const DT_NEEDED: u64 = 1;
const DT_STRTAB: u64 = 5;
const DT_RPATH: u64 = 15;
const DT_RUNPATH: u64 = 29;
/// The address and the size of each table of relocations: RELA, JMPREL and RELR.
const RELOCATIONS: [(u64, u64); 3] = [(7, 8), (23, 2), (36, 35)];

#[derive(Debug, Default, PartialEq)]
pub struct Dynamic {
    pub needed: Vec<Vec<u8>>,
    /// Where to look for them first. These may begin with `$ORIGIN`.
    pub directories: Vec<Vec<u8>>,
    /// The relocations, and the data that they are applied to.
    pub relocated: PageSet,
}

struct Segment {
    kind: u32,
    flags: u32,
    offset: u64,
    address: u64,
    size_bytes: u64,
}

impl Segment {
    fn parse(bytes: &[u8]) -> Option<Self> {
        Some(Self {
            kind: u32::from_le_bytes(field(bytes, 0)?),
            flags: u32::from_le_bytes(field(bytes, 4)?),
            offset: u64::from_le_bytes(field(bytes, 8)?),
            address: u64::from_le_bytes(field(bytes, 16)?),
            size_bytes: u64::from_le_bytes(field(bytes, 32)?),
        })
    }

    fn offset_of(&self, address: u64) -> Option<u64> {
        let within = address.checked_sub(self.address).filter(|&it| it < self.size_bytes)?;
        self.offset.checked_add(within).filter(|_| self.kind == PT_LOAD)
    }
}

/// `read` returns at most so many bytes from an offset. `None` for any other kind of file.
pub fn parse(read: impl Fn(u64, usize) -> Vec<u8>) -> Option<Dynamic> {
    let header = Some(read(0, 64)).filter(|header| header.starts_with(MAGIC))?;
    let count = usize::from(u16::from_le_bytes(field(&header, 56)?)).min(MAX_SEGMENTS);
    let table = read(u64::from_le_bytes(field(&header, 32)?), count * SEGMENT_BYTES);
    let segments: Vec<_> = table.chunks(SEGMENT_BYTES).filter_map(Segment::parse).collect();
    let offset_of = |address| segments.iter().find_map(|segment| segment.offset_of(address));

    let dynamic = segments.iter().find(|segment| segment.kind == PT_DYNAMIC)?;
    let entries = read(dynamic.offset, dynamic.size_bytes.min(MAX_DYNAMIC_BYTES as u64) as usize);
    let entries = entries.chunks(16).map_while(|entry| {
        let [tag, value] = [field(entry, 0)?, field(entry, 8)?].map(u64::from_le_bytes);
        (tag != 0).then_some((tag, value))
    });
    let entries: Vec<_> = entries.collect();
    let values = |wanted| entries.iter().filter(move |(tag, _)| *tag == wanted).map(|it| it.1);

    let strings = offset_of(values(DT_STRTAB).next()?)?;
    let string = |index: u64| {
        let mut bytes = read(strings.checked_add(index)?, MAX_STRING_BYTES);
        bytes.truncate(bytes.find_byte(0)?);
        Some(bytes)
    };
    let search_path = values(DT_RUNPATH).chain(values(DT_RPATH)).next().and_then(string);
    let tables = RELOCATIONS.iter().filter_map(|&(address, size)| {
        Some(pages(offset_of(values(address).next()?)?, values(size).next()?))
    });
    let data = segments.iter().filter(|it| it.kind == PT_LOAD && it.flags & PF_W != 0);
    Some(Dynamic {
        needed: values(DT_NEEDED).take(MAX_NEEDED).filter_map(string).collect(),
        directories: search_path.iter().flat_map(|it| it.split_str(":")).map(Vec::from).collect(),
        relocated: tables.chain(data.map(|it| pages(it.offset, it.size_bytes))).collect(),
    })
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn pages(offset: u64, size_bytes: u64) -> PageRange {
    PageRange::covering(Bytes(offset), Bytes(size_bytes))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse_bytes(file: &[u8]) -> Option<Dynamic> {
        parse(|offset, length| file.iter().skip(offset as usize).take(length).copied().collect())
    }

    #[test]
    fn a_shell_needs_the_c_library_and_a_script_is_no_elf_file() {
        let shell = std::fs::read("/bin/sh").unwrap();
        let dynamic = parse_bytes(&shell).unwrap();
        assert!(dynamic.needed.iter().any(|name| name.starts_with(b"libc.")));
        assert!((1..shell.len() as u64 / 2).contains(&dynamic.relocated.bytes().0));
        assert_eq!(parse_bytes(b"#!/bin/sh\n"), None);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn a_damaged_file_yields_a_bounded_answer_or_none(
            damage in prop::collection::vec((0..1024usize, any::<u8>()), 0..64),
        ) {
            let mut file = std::fs::read("/bin/sh").unwrap();
            damage.into_iter().for_each(|(offset, byte)| file[offset] = byte);
            prop_assert!(parse_bytes(&file).is_none_or(|it| it.needed.len() <= MAX_NEEDED));
        }
    }
}
