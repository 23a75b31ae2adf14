//! The pages that a traced process faults on.
//!
//! A fault maps more than its own page, and what it maps is then used without a trace: the cached
//! neighbours, and the whole of a large folio. Both are reported.

use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::{kind, scatter};

use crate::folio::find_folio;
use crate::globals::{SETTINGS, loaded};
use crate::kernel::{Mapping, Task, now_jiffies};
use crate::page_record::{Pages, named_token, send_pages};
use crate::processes::{spend_budget, traced};

/// The kernel's default.
const FAULT_AROUND_BYTES: u64 = 64 * 1024;
/// On x86-64, which alone has `page_fault_user`.
const HUGE_PAGE_SHIFT: u64 = 21;
const SKIPPED_SLOTS: u32 = 1024;

/// Addresses, within one huge page of one process, whose faults are no news for now.
#[repr(C)]
struct Skipped {
    tag: u64,
    start: u64,
    end: u64,
}

/// Finding a fault's area takes an interrupt, which can cost 100 µs in a virtual machine.
#[map]
static SKIPPED: Array<Skipped> = Array::with_max_entries(SKIPPED_SLOTS, 0);

/// A write fault, or a read fault on a page that is not cached.
#[btf_tracepoint(function = "mm_filemap_fault")]
fn mm_filemap_fault(context: BtfTracePointContext) -> u32 {
    let index: u64 = context.arg(1);
    faulted(Mapping(context.arg(0)), Pages { first: index, end: index + 1 });
    0
}

#[btf_tracepoint(function = "mm_filemap_map_pages")]
fn mm_filemap_map_pages(context: BtfTracePointContext) -> u32 {
    faulted(
        Mapping(context.arg(0)),
        Pages { first: context.arg(1), end: context.arg::<u64>(2) + 1 },
    );
    0
}

/// A fault that maps a huge page passes neither of the tracepoints above, and before Linux 6.12
/// no fault does.
#[btf_tracepoint(function = "page_fault_user")]
fn page_fault_user(context: BtfTracePointContext) -> u32 {
    const PF_WRITE: u64 = 2;
    let is_write = context.arg::<u64>(2) & PF_WRITE != 0;
    if !is_write || loaded(&SETTINGS.places_faults_by_address) != 0 {
        faulted_at(context.arg(0));
    }
    0
}

#[inline(always)]
fn faulted_at(address: u64) -> Option<()> {
    let task = Task::current();
    traced(task)?;
    let shift = loaded(&SETTINGS.page_shift) % 64;
    let wants_every_fault = loaded(&SETTINGS.places_faults_by_address) != 0;
    let place = scatter((u64::from(task.process_id()) << 40) ^ (address >> HUGE_PAGE_SHIFT));
    // An anonymous area can soon give way to a file. A page table rules out a huge page for longer.
    let lasts_jiffies = if wants_every_fault { 4 } else { 256 };
    let tag = place ^ (now_jiffies() / lasts_jiffies);
    // SAFETY: plain integers in the map. A race costs one search, or hides one fault.
    let skipped = unsafe { &mut *SKIPPED.get_ptr_mut((place >> 40) as u32 % SKIPPED_SLOTS)? };
    if skipped.tag == tag && (skipped.start..skipped.end).contains(&address) {
        return None;
    }

    let area = task.area_at(address);
    if area.file.0 == 0 {
        *skipped = Skipped { tag, start: area.start, end: area.end };
        return None;
    }
    let mapping = area.file.mapping();
    let index_of = |address: u64| area.first_page + (address.wrapping_sub(area.start) >> shift);
    if !wants_every_fault {
        let mut folio = Pages { first: 0, end: 0 };
        let is_cached = find_folio(mapping, index_of(address), &mut folio);
        if !is_cached || (folio.end - folio.first) << shift < 1 << HUGE_PAGE_SHIFT {
            *skipped = Skipped { tag, start: area.start, end: area.end };
            return None;
        }
    }
    let start = address & !(FAULT_AROUND_BYTES - 1);
    let end = (start + FAULT_AROUND_BYTES).min(area.end);
    faulted(mapping, Pages { first: index_of(start.max(area.start)), end: index_of(end) })
}

#[inline(always)]
fn faulted(mapping: Mapping, window: Pages) -> Option<()> {
    let token = named_token(spend_budget(Task::current())?, mapping.inode());
    send_pages(kind::TOUCH, token, &window.in_units_of_4_kib());
    // The window can straddle two folios.
    if send_folio(mapping, token, window.first) < window.end {
        send_folio(mapping, token, window.end - 1);
    }
    Some(())
}

/// Returns where the folio that holds page `index` ends.
#[inline(never)]
fn send_folio(mapping: Mapping, token: u64, index: u64) -> u64 {
    let mut folio = Pages { first: 0, end: 0 };
    if !find_folio(mapping, index, &mut folio) {
        return index;
    }
    if folio.end - folio.first >= loaded(&SETTINGS.least_folio_mapped_whole) {
        send_pages(kind::FOLIO, token, &folio.in_units_of_4_kib());
    }
    folio.end
}
