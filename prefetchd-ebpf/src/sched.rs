//! Exec, fork and exit.

use core::ffi::c_void;

use aya_ebpf::helpers::bpf_find_vma;
use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use aya_log_ebpf::debug;
use prefetchd_common::{PATH_MAX, ProcessSlot, cell, flag, kind};

use crate::globals::{OFFSETS, SETTINGS, get_cell};
use crate::kernel::{File, Task, load, read, read_at};
use crate::page_cache::send_pages;
use crate::path_record::{Author, Draft};
use crate::processes::{RECORD_COST, is_watched, pid_in_daemons_namespace, slot_for, slot_of};
use crate::ring;

/// Several times what the largest desktop programs need, and about 15 ms of probe time.
const LAUNCH_BUDGET: u32 = 65_536 * RECORD_COST;

/// Fires for execve and execveat alike, once the new program is in place.
#[btf_tracepoint(function = "sched_process_exec")]
fn sched_process_exec(context: BtfTracePointContext) -> u32 {
    let task = Task::current();
    if is_watched(task) && exec(task, context.arg(2)).is_none() {
        debug!(&context, "the exec of process {} went unreported", task.process_id());
    }
    0
}

#[inline(always)]
fn exec(task: Task, binprm: u64) -> Option<()> {
    let slot = slot_for(task.process_id())?;
    // Until the daemon has heard of the new program, nothing may be put down to the old one.
    slot.pid = 0;
    let (draft, executable) = (Draft::of(Author::Exec)?, task.executable());
    begin_executable(draft, kind::EXEC, executable)?;
    draft.record.header.value = pid_in_daemons_namespace(task);
    draft.push_name(task.working_directory().dentry)?;
    let (arguments, length) = task.arguments();
    draft.push_user_bytes(arguments, length)?;
    let exec_ns = draft.record.header.time_ns;
    let traced_until_ns = exec_ns + get_cell(cell::TRACE_WINDOW_NS);
    *slot = ProcessSlot { pid: task.process_id(), budget: LAUNCH_BUDGET, traced_until_ns, exec_ns };
    if !draft.send() {
        slot.pid = 0;
        return None;
    }
    send_loaded(draft.record.cache);

    let entered = file_being_entered(task);
    if entered != executable && entered.inode().stat().is_cacheable() {
        draft.begin_file(kind::OPEN, entered)?;
        draft.send();
        send_loaded(draft.record.cache);
    }

    // The name that was executed can be a symlink, or a script. A relative one is rare enough to leave.
    let name = read(binprm, &OFFSETS.binprm_filename);
    if read_at::<u8>(name) == b'/' {
        draft.begin(kind::LOOKUP, &task.root())?;
        draft.push_kernel_string(name, PATH_MAX as u32)?;
        draft.send();
    }
    Some(())
}

#[inline(always)]
pub fn begin_executable(draft: &mut Draft, kind: u16, executable: File) -> Option<()> {
    draft.begin_file(kind, executable)?;
    if !executable.inode().stat().is_cacheable() {
        draft.record.header.flags |= flag::UNCACHEABLE;
    }
    Some(())
}

/// The kernel has read the file's header and mapped the rest, before any probe could see it.
#[inline(always)]
fn send_loaded(cache: u64) {
    send_pages(kind::TOUCH, cache, 0, 1);
    send_pages(kind::MAP, cache, 0, 0);
}

/// The ELF interpreter, or the executable itself if it has none.
#[inline(always)]
fn file_being_entered(task: Task) -> File {
    extern "C" fn take_file(_task: u64, vma: u64, file: &mut u64) -> u64 {
        *file = read(vma, &OFFSETS.vma_file);
        0
    }
    let mut file = 0u64;
    let entry = load(task.registers(), &SETTINGS.instruction_register);
    // SAFETY: `task` is the current one, and `file` outlives the call that fills it.
    unsafe {
        bpf_find_vma(task.0 as _, entry, take_file as *mut c_void, (&raw mut file).cast(), 0)
    };
    File(file)
}

#[btf_tracepoint(function = "sched_process_fork")]
fn sched_process_fork(context: BtfTracePointContext) -> u32 {
    fork(Task::current(), Task(context.arg(1)));
    0
}

#[inline(always)]
fn fork(parent: Task, child: Task) -> Option<()> {
    if child.is_thread() {
        return None;
    }
    let inherited = *slot_of(parent.process_id()).filter(|_| is_watched(parent))?;
    let mut header = ring::header(kind::FORK);
    (header.pid, header.value) = (child.process_id(), parent.process_id());
    if ring::send(&header, &header) {
        *slot_for(header.pid)? = ProcessSlot { pid: header.pid, ..inherited };
    }
    Some(())
}

#[btf_tracepoint(function = "sched_process_exit")]
fn sched_process_exit(_: BtfTracePointContext) -> u32 {
    let task = Task::current();
    // Either will do: a process can lose its slot, and can leave the cgroup.
    if task.is_last_thread()
        && (slot_of(task.process_id()).map(|slot| slot.pid = 0).is_some() || is_watched(task))
    {
        let header = ring::header(kind::EXIT);
        ring::send(&header, &header);
    }
    0
}
