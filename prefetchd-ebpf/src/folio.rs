//! Folios, and finding the one that holds a page of a file.

use crate::globals::{OFFSETS, SETTINGS, loaded};
use crate::kernel::{Mapping, loaded_offset, read, read_at};
use crate::page_record::Pages;

/// Enough for a file of 16 TiB.
const MAX_LEVELS: usize = 6;
const SLOTS_PER_NODE: u64 = 64;

#[derive(Clone, Copy)]
pub struct Folio(pub u64);

impl Folio {
    /// Walks the file's XArray without its lock, as the kernel's own readers do. The caller checks
    /// that the folio still holds the page.
    #[inline(always)]
    fn at(mapping: Mapping, index: u64) -> Option<Self> {
        let is_internal = |entry: u64| entry & 3 == 2;
        let mut entry: u64 = read(mapping.0, &OFFSETS.mapping_tree);
        for _ in 0..MAX_LEVELS {
            if !is_internal(entry) {
                break;
            }
            let node = entry - 2;
            let slots = node + loaded_offset(&OFFSETS.node_slots);
            let shift = read::<u8>(node, &OFFSETS.node_shift) % 64;
            entry = read_at(slots + 8 * ((index >> shift) % SLOTS_PER_NODE));
            // A sibling entry names the slot at which its folio begins.
            if is_internal(entry) && entry >> 2 < SLOTS_PER_NODE {
                entry = read_at(slots + 8 * (entry >> 2));
                break;
            }
        }
        (entry != 0 && entry & 3 == 0).then_some(Self(entry))
    }

    #[inline(always)]
    pub fn pages(self) -> Pages {
        let is_large =
            read::<u64>(self.0, &OFFSETS.folio_flags) & loaded(&SETTINGS.folio_head_mask) != 0;
        let order = if is_large { read::<u8>(self.0, &OFFSETS.folio_order) % 32 } else { 0 };
        let first = read(self.0, &OFFSETS.folio_index);
        Pages { first, end: first + (1 << order) }
    }
}

/// Writes to `pages` those of the cached folio that holds page `index`. Returns whether there is one.
#[inline(never)]
pub fn find_folio(mapping: Mapping, index: u64, pages: &mut Pages) -> bool {
    let Some(folio) = Folio::at(mapping, index) else { return false };
    *pages = folio.pages();
    pages.first <= index && index < pages.end
}
