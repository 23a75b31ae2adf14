//! How long traced threads wait for devices. Attached only while the daemon is awake.

use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::{Header, kind};

use crate::kernel::{Task, now_ns};
use crate::processes::traced;
use crate::ring;

const TASK_UNINTERRUPTIBLE: u32 = 0x2;
/// With the above, an idle wait.
const TASK_NOLOAD: u32 = 0x400;
/// No device answers this soon.
const LEAST_STALL_US: u64 = 30;
const SLEEPER_SLOTS: u32 = 1024;

/// The header of each sleeping thread's record to come, by thread id, which stands in `value`.
#[map]
static SLEEPERS: Array<Header> = Array::with_max_entries(SLEEPER_SLOTS, 0);

#[btf_tracepoint(function = "sched_switch")]
fn sched_switch(context: BtfTracePointContext) -> u32 {
    let was_preempted = context.arg::<u64>(0) as u8 != 0;
    let state = context.arg::<u64>(3) as u32;
    if !was_preempted && state & (TASK_UNINTERRUPTIBLE | TASK_NOLOAD) == TASK_UNINTERRUPTIBLE {
        falls_asleep(Task::current());
    }
    runs_again(Task(context.arg(2)));
    0
}

#[inline(always)]
fn sleeper(task: Task) -> Option<&'static mut Header> {
    // SAFETY: plain integers in the map. A collision loses one stall.
    SLEEPERS.get_ptr_mut(task.thread_id() % SLEEPER_SLOTS).map(|slot| unsafe { &mut *slot })
}

#[inline(always)]
fn falls_asleep(task: Task) -> Option<()> {
    traced(task)?;
    *sleeper(task)? = Header { value: task.thread_id(), ..ring::header(kind::STALL) };
    Some(())
}

#[inline(always)]
fn runs_again(task: Task) -> Option<()> {
    let slot = sleeper(task).filter(|slot| slot.value != 0 && slot.value == task.thread_id())?;
    slot.value = 0;
    let time_ns = now_ns();
    let stall_us = time_ns.saturating_sub(slot.time_ns) / 1000;
    let header = Header { time_ns, value: stall_us as u32, ..*slot };
    (stall_us >= LEAST_STALL_US && ring::send(&header, &header)).then_some(())
}
