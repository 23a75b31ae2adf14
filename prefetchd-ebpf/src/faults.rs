//! The pages that a traced process faults on. Attached only while the daemon is awake.
//!
//! A fault maps more than its own page, and what it maps is then used without a trace: the cached
//! neighbours, and the whole of a large folio. Both are reported.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::kind;

use crate::folio::find_folio;
use crate::globals::{SETTINGS, loaded};
use crate::kernel::{Mapping, Task};
use crate::page_record::{Pages, named_token, send_pages};
use crate::processes::{spend_budget, traced};

/// The kernel's default.
const FAULT_AROUND_BYTES: u64 = 64 * 1024;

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

/// A fault that maps a huge page passes neither of the tracepoints above.
#[btf_tracepoint(function = "page_fault_user")]
fn page_fault_user(context: BtfTracePointContext) -> u32 {
    faulted_at(context.arg(0));
    0
}

#[inline(always)]
fn faulted_at(address: u64) -> Option<()> {
    let task = Task::current();
    traced(task)?;
    let area = task.area_at(address);
    (area.file.0 != 0).then_some(())?;
    let mapping = area.file.mapping();
    let shift = loaded(&SETTINGS.page_shift) % 64;
    let index_of = |address: u64| area.first_page + (address.wrapping_sub(area.start) >> shift);
    if loaded(&SETTINGS.places_faults_by_address) == 0 {
        // A page table has as many entries as its page has words.
        let huge_pages = 1 << shift >> 3;
        let mut folio = Pages { first: 0, end: 0 };
        let is_cached = find_folio(mapping, index_of(address), &mut folio);
        (is_cached && folio.end - folio.first >= huge_pages).then_some(())?;
    }
    let start = address & !(FAULT_AROUND_BYTES - 1);
    let end = (start + FAULT_AROUND_BYTES).min(area.end);
    faulted(mapping, Pages { first: index_of(start.max(area.start)), end: index_of(end) })
}

#[inline(always)]
fn faulted(mapping: Mapping, window: Pages) -> Option<()> {
    spend_budget(Task::current())?;
    let token = named_token(mapping.inode());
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
