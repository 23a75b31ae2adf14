#![no_std]

/// Files up to this size are read whole.
pub const SMALL_FILE_BYTES: u64 = 64 * 1024;
