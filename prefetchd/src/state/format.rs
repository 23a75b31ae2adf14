//! The bytes of a state file.
//!
//! | Offset | Content |
//! | --- | --- |
//! | 0 | `PREFETCH` |
//! | 8 | CRC-32 of all that follows it, little-endian |
//! | 12 | version, 32 bits, little-endian |
//! | 16 | the snapshot, in postcard's encoding |
//!
//! Every version keeps this header. The checksum covers the version, so a flipped bit there reads
//! as damage and not as a newer format.

use super::{version_1, version_2};
use crate::predict::Snapshot;

const MAGIC: &[u8; 8] = b"PREFETCH";
pub const VERSION: u32 = 3;

#[derive(Debug, PartialEq)]
pub enum Unusable {
    Damaged(&'static str),
    Newer { version: u32 },
}

const NONSENSE: Unusable = Unusable::Damaged("its content makes no sense");

pub fn encode(snapshot: &Snapshot) -> postcard::Result<Vec<u8>> {
    Ok(seal(VERSION, &postcard::to_stdvec(snapshot)?))
}

pub fn seal(version: u32, payload: &[u8]) -> Vec<u8> {
    seal_as(MAGIC, version, payload)
}

pub fn seal_as(magic: &[u8; 8], version: u32, payload: &[u8]) -> Vec<u8> {
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(&version.to_le_bytes());
    checksum.update(payload);
    [magic.as_slice(), &checksum.finalize().to_le_bytes(), &version.to_le_bytes(), payload].concat()
}

/// Returns the version and the payload.
pub fn unseal<'a>(expected: &[u8; 8], bytes: &'a [u8]) -> Result<(u32, &'a [u8]), Unusable> {
    let cut_short = || Unusable::Damaged("it is cut short");
    let (magic, rest) = bytes.split_first_chunk().ok_or_else(cut_short)?;
    let (checksum, checked) = rest.split_first_chunk().ok_or_else(cut_short)?;
    let (version, payload) = checked.split_first_chunk().ok_or_else(cut_short)?;
    if magic != expected {
        return Err(Unusable::Damaged("it is no state file"));
    }
    if u32::from_le_bytes(*checksum) != crc32fast::hash(checked) {
        return Err(Unusable::Damaged("its checksum is wrong"));
    }
    Ok((u32::from_le_bytes(*version), payload))
}

pub fn decode(bytes: &[u8]) -> Result<Snapshot, Unusable> {
    let (version, payload) = unseal(MAGIC, bytes)?;
    match version {
        1 => parse(payload).map(version_1::Snapshot::migrate),
        2 => parse(payload).map(version_2::Snapshot::migrate),
        VERSION => parse(payload),
        0 => Err(NONSENSE),
        version => Err(Unusable::Newer { version }),
    }
}

pub fn parse<T: serde::de::DeserializeOwned>(payload: &[u8]) -> Result<T, Unusable> {
    match postcard::take_from_bytes(payload) {
        Ok((value, [])) => Ok(value),
        _ => Err(NONSENSE),
    }
}
