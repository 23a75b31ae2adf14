//! What the loader fills in, and the words shared with the daemon.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use prefetchd_common::{Offsets, Settings, cell};

#[unsafe(no_mangle)]
// SAFETY: plain integers, for which zero is a value.
pub static OFFSETS: Offsets = unsafe { core::mem::zeroed() };

#[unsafe(no_mangle)]
// SAFETY: as above.
pub static SETTINGS: Settings = unsafe { core::mem::zeroed() };

#[map]
static CELLS: Array<u64> = Array::with_max_entries(cell::COUNT, 0);

/// Reads a global as the loader left it, not as it was compiled.
#[inline(always)]
pub fn loaded<T: Copy>(global: &'static T) -> T {
    // SAFETY: a reference is valid to read.
    unsafe { core::ptr::read_volatile(global) }
}

#[inline(always)]
pub fn get_cell(index: u32) -> u64 {
    CELLS.get(index).copied().unwrap_or(0)
}

#[inline(always)]
pub fn set_cell(index: u32, value: u64) {
    if let Some(cell) = CELLS.get_ptr_mut(index) {
        // SAFETY: the map's own word. A race loses one write, which every user of a cell allows for.
        unsafe { *cell = value };
    }
}
