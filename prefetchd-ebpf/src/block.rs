//! What others ask of each disk, so that the daemon can know its load without polling.

use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::LruHashMap;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::{DiskLoad, LOAD_WINDOW_NS, call, cell};

use crate::globals::{OFFSETS, get_cell, set_cell};
use crate::kernel::{Task, load, now_ns};
use crate::processes::{is_daemon, slot_of};

const REQ_OP_READ: u8 = 0;
const REQ_OP_WRITE: u8 = 1;

/// By the whole disk's device number, in the kernel's encoding.
#[map]
static DISK_LOADS: LruHashMap<u32, DiskLoad> = LruHashMap::with_max_entries(256, 0);

#[btf_tracepoint(function = "block_bio_queue")]
fn block_bio_queue(context: BtfTracePointContext) -> u32 {
    queued(context.arg(0));
    0
}

#[inline(always)]
fn queued(bio: *const u8) -> Option<()> {
    let task = Task::current();
    let operation = load::<u32>(bio, &OFFSETS.bio_operation) as u8;
    if !matches!(operation, REQ_OP_READ | REQ_OP_WRITE) || is_ours(task, operation == REQ_OP_READ) {
        return None;
    }
    let disk = load(load(bio, &OFFSETS.bio_device), &OFFSETS.device_disk);
    let device =
        load::<u32>(disk, &OFFSETS.disk_major) << 20 | load::<u32>(disk, &OFFSETS.disk_minor);
    let now = now_ns();
    let idle =
        DiskLoad { window_start_ns: now, last_request_ns: now, reads: [0; 2], bytes: [0; 2] };
    let entry = DISK_LOADS.get_ptr_mut(device).or_else(|| {
        DISK_LOADS.insert(device, idle, 0).ok()?;
        DISK_LOADS.get_ptr_mut(device)
    })?;
    // SAFETY: plain integers in the map. A race loses a request from an estimate.
    let entry = unsafe { &mut *entry };
    let age_ns = now.saturating_sub(entry.window_start_ns);
    if age_ns >= 2 * LOAD_WINDOW_NS {
        *entry = idle;
    } else if age_ns >= LOAD_WINDOW_NS {
        entry.window_start_ns += LOAD_WINDOW_NS;
        (entry.reads, entry.bytes) = ([0, entry.reads[0]], [0, entry.bytes[0]]);
    }
    entry.last_request_ns = now;
    entry.reads[0] += u64::from(operation == REQ_OP_READ);
    entry.bytes[0] += u64::from(load::<u32>(bio, &OFFSETS.bio_size));
    Some(())
}

/// The daemon, or a process that it is serving, which must not shut off its own prefetch. That
/// includes what the kernel reads during an exec, before any launch is known.
#[inline(always)]
fn is_ours(task: Task, is_read: bool) -> bool {
    // A worker passes on a read that was queued higher up, as on a loop device or under btrfs.
    if task.is_workqueue_worker() {
        return is_read && get_cell(cell::LAST_READ_WAS_OURS) != 0;
    }
    let is_ours = is_daemon(task)
        || task.call() == Some(call::EXEC)
        || slot_of(task.process_id()).is_some_and(|slot| now_ns() < slot.served_until_ns);
    if is_read {
        set_cell(cell::LAST_READ_WAS_OURS, is_ours.into());
    }
    is_ours
}
