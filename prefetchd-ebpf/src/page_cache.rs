//! Faults, misses and evictions. These hooks are hot: each leaves at once unless it is wanted.

use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::{PageRecord, cell, kind};

use crate::globals::{OFFSETS, SETTINGS, get_cell, loaded, set_cell};
use crate::kernel::{Mapping, Task, read};
use crate::processes::spend_budget;
use crate::ring;

/// A digest of the last record from this CPU. Small reads ask for one page many times over.
#[map]
static LAST_PAGES: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

/// `first` and `end` are in units of 4 KiB.
#[inline(never)]
pub fn send_pages(kind: u16, cache: u64, first: u64, end: u64) -> bool {
    let task = Task::current();
    let who =
        u64::from(task.process_id()) << 32 | task.exec_id() << 8 & 0xffff_ffff | u64::from(kind);
    let digest = (cache ^ first << 32 ^ end).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ who;
    // SAFETY: this CPU's own word.
    let last = LAST_PAGES.get_ptr_mut(0).map(|last| unsafe { last.replace(digest) });
    if last == Some(digest) || end > u64::from(u32::MAX) {
        return false;
    }
    let record = PageRecord {
        header: ring::header(kind),
        cache,
        first_page: first as u32,
        end_page: end as u32,
    };
    ring::send(&record.header, &record)
}

/// `first` and `end` are in the machine's pages.
#[inline(always)]
fn send_native_pages(kind: u16, mapping: Mapping, first: u64, end: u64) {
    let scale = u64::from(loaded(&SETTINGS.page_scale));
    send_pages(kind, mapping.inode().token(), first * scale, end * scale);
}

/// A write fault, or a read fault on a page that is not cached.
#[btf_tracepoint(function = "mm_filemap_fault")]
fn mm_filemap_fault(context: BtfTracePointContext) -> u32 {
    if spend_budget(Task::current()).is_some() {
        let index: u64 = context.arg(1);
        send_native_pages(kind::TOUCH, Mapping(context.arg(0)), index, index + 1);
    }
    0
}

/// A read fault maps its cached neighbours too. Their use will not fault, so all count as used.
#[btf_tracepoint(function = "mm_filemap_map_pages")]
fn mm_filemap_map_pages(context: BtfTracePointContext) -> u32 {
    if spend_budget(Task::current()).is_some() {
        let last: u64 = context.arg(2);
        send_native_pages(kind::TOUCH, Mapping(context.arg(0)), context.arg(1), last + 1);
    }
    0
}

#[btf_tracepoint(function = "mm_filemap_add_to_page_cache")]
fn mm_filemap_add_to_page_cache(context: BtfTracePointContext) -> u32 {
    missed(context.arg(0));
    0
}

#[inline(always)]
fn missed(folio: u64) -> Option<()> {
    spend_budget(Task::current())?;
    let mapping = Mapping(read(folio, &OFFSETS.folio_mapping));
    // Writing adds pages too.
    if !mapping.inode().is_regular() || read::<i32>(mapping.inode().0, &OFFSETS.inode_writers) > 0 {
        return None;
    }
    let is_large =
        read::<u64>(folio, &OFFSETS.folio_flags) & loaded(&SETTINGS.folio_head_mask) != 0;
    let order = if is_large { read::<u8>(folio, &OFFSETS.folio_order) % 32 } else { 0 };
    let index = read(folio, &OFFSETS.folio_index);
    send_native_pages(kind::MISS, mapping, index, index + (1 << order));
    Some(())
}

/// Until this fires, whatever the daemon found cached is still cached, and it need not look.
#[btf_tracepoint(function = "mm_filemap_delete_from_page_cache")]
fn mm_filemap_delete_from_page_cache(context: BtfTracePointContext) -> u32 {
    if get_cell(cell::EVICTION_ALARM) != 0 {
        let inode = Mapping(read(context.arg(0), &OFFSETS.folio_mapping)).inode();
        let header = ring::header(kind::EVICTED);
        if inode.stat().is_cacheable() {
            set_cell(cell::EVICTION_ALARM, 0);
            if !ring::send(&header, &header) {
                set_cell(cell::EVICTION_ALARM, 1);
            }
        }
    }
    0
}
