//! Opens, look-ups and reads, as their system calls return.
//!
//! One program on `sys_exit` serves them all, with a table from the loader. It runs for every system
//! call in the machine, so the first thing it does is leave.

use aya_ebpf::helpers::bpf_probe_read_user;
use aya_ebpf::macros::{btf_tracepoint, map};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::{ProcessSlot, SMALL_FILE_BYTES, call, flag, kind};

use crate::globals::{OFFSETS, SETTINGS, loaded};
use crate::inode::Inode;
use crate::kernel::{File, Task, load, now_jiffies, read};
use crate::page_cache::send_pages;
use crate::path_record::{Author, Draft};
use crate::processes::{RECORD_COST, is_watched, slot_for, spend_budget};
use crate::sched::begin_executable;

const AF_UNIX: u16 = 1;
const AT_FDCWD: i32 = -100;
const ENOENT: i64 = 2;

/// A large file opened outside a launch is traced this long and this much, to learn its pages.
const EPISODE_NS: u64 = 5_000_000_000;
const EPISODE_BUDGET: u32 = 2048 * RECORD_COST;

const RECENT_SETS: u32 = 1024;

/// Digests of recent opens, the latest of each set first.
#[map]
static RECENT_OPENS: Array<[u64; 4]> = Array::with_max_entries(RECENT_SETS, 0);

#[derive(Clone, Copy)]
pub struct Registers(pub *const u8);

impl Registers {
    /// What the system call in progress means.
    #[inline(always)]
    pub fn call(self) -> Option<u8> {
        let number: u32 = load(self.0, &SETTINGS.syscall_register);
        SETTINGS.syscalls.get(number as usize).map(loaded)
    }

    #[inline(always)]
    fn argument<const N: usize>(self) -> u64 {
        load(self.0, &SETTINGS.argument_registers[N])
    }

    /// The directory and the path.
    #[inline(always)]
    fn path_arguments(self, has_directory: bool) -> (i32, u64) {
        let (first, second) = (self.argument::<0>(), self.argument::<1>());
        if has_directory { (first as i32, second) } else { (AT_FDCWD, first) }
    }
}

#[btf_tracepoint(function = "sys_exit")]
fn sys_exit(context: BtfTracePointContext) -> u32 {
    returned(Registers(context.arg(0)), context.arg(1));
    0
}

#[inline(always)]
fn returned(registers: Registers, result: i64) -> Option<()> {
    let call = registers.call()?;
    if call == call::OTHER || (result < 0 && result != -ENOENT) {
        return None;
    }
    let task = Task::current();
    if task.is_in_compat_call() {
        return None;
    }
    let flags = match call {
        call::OPEN | call::OPEN_AT if result >= 0 => opened(task, task.file(result as u32))?,
        call::OPEN | call::OPEN_AT | call::LOOKUP | call::LOOKUP_AT if result < 0 => flag::ABSENT,
        call::LOOKUP | call::LOOKUP_AT => 0,
        call::CONNECT if result < 0 => return found_no_socket(task, registers.argument::<1>()),
        _ if result <= 0 => return None,
        _ => return used(task, call, registers, result as u64),
    };
    let (directory, name) =
        registers.path_arguments(matches!(call, call::OPEN_AT | call::LOOKUP_AT));
    looked_up(task, directory, name, flags)
}

/// Reports the file if it is worth it. Returns flags for the look-up, if that is worth reporting too.
#[inline(always)]
fn opened(task: Task, file: File) -> Option<u16> {
    let inode = file.inode();
    if is_repeat(task, inode) || !is_watched(task) {
        return None;
    }
    let stat = inode.stat();
    stat.is_cacheable().then_some(())?;
    if stat.is_directory() {
        return Some(flag::DIRECTORY);
    }
    let (mode, size_bytes) = (file.mode(), stat.size_bytes);
    let is_new = mode & File::CREATED != 0;
    let is_output = is_new || (mode & File::WRITABLE != 0 && size_bytes == 0);
    if !stat.is_regular() || (mode & File::READABLE == 0 && !is_output) {
        return None;
    }

    let (draft, slot) = (Draft::of(Author::Syscall)?, slot_for(task.process_id())?);
    if slot.pid != task.process_id() {
        begin_executable(draft, kind::FOUND, task.executable())?;
        draft.send().then_some(())?;
        *slot = ProcessSlot { pid: task.process_id(), budget: 0, traced_until_ns: 0, exec_ns: 0 };
    }
    draft.begin_file(kind::OPEN, file)?;
    let header = &mut draft.record.header;
    if is_output {
        header.flags |=
            flag::CREATED | if is_new && stat.mode & 0o077 == 0 { flag::TEMPORARY } else { 0 };
    } else if size_bytes > SMALL_FILE_BYTES && slot.traced_until_ns < header.time_ns {
        (slot.budget, slot.traced_until_ns) = (EPISODE_BUDGET, header.time_ns + EPISODE_NS);
    }
    (draft.send() && !is_output).then_some(0)
}

/// A file that this process has just opened is cached, and says nothing new.
#[inline(always)]
fn is_repeat(task: Task, inode: Inode) -> bool {
    let Some(window) = now_jiffies().checked_div(loaded(&SETTINGS.repeat_window_jiffies)) else {
        return false;
    };
    let who = u64::from(task.process_id()) << 32 | task.exec_id() & 0xffff_ffff;
    let digest = (inode.token() ^ who).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let Some(set) = RECENT_OPENS.get_ptr_mut((digest >> 40) as u32 % RECENT_SETS) else {
        return false;
    };
    // SAFETY: plain integers in the map. A race reports an open twice.
    let (set, digest) = (unsafe { &mut *set }, digest ^ window);
    let [a, b, c, d] = *set;
    let repeats = a == digest || b == digest || c == digest || d == digest;
    if !repeats {
        *set = [digest, a, b, c];
    }
    repeats
}

/// Reports the path as it was asked for, since its symlinks and directories must be read too.
#[inline(always)]
fn looked_up(task: Task, directory: i32, name: u64, flags: u16) -> Option<()> {
    spend_budget(task)?;
    // SAFETY: the helper checks the address.
    let start = match unsafe { bpf_probe_read_user(name as *const u8) }.ok()? {
        0 => return None,
        b'/' => task.root(),
        _ if directory == AT_FDCWD => task.working_directory(),
        _ => task.file(directory as u32).path(),
    };
    let draft = Draft::of(Author::Syscall)?;
    draft.begin(kind::LOOKUP, &start)?;
    draft.record.header.flags |= flags;
    draft.push_user_string(name)?;
    draft.send().then_some(())
}

/// glibc looks for nscd's socket whenever it is asked about a user or a host.
#[inline(always)]
fn found_no_socket(task: Task, address: u64) -> Option<()> {
    // SAFETY: the helper checks the address.
    (unsafe { bpf_probe_read_user(address as *const u16) } == Ok(AF_UNIX)).then_some(())?;
    looked_up(task, AT_FDCWD, address + size_of_val(&AF_UNIX) as u64, flag::ABSENT)
}

/// A read of `length` bytes, or a mapping.
#[inline(always)]
fn used(task: Task, call: u8, registers: Registers, length: u64) -> Option<()> {
    let slot = spend_budget(task)?;
    let (first, second, fifth) =
        (registers.argument::<0>(), registers.argument::<1>(), registers.argument::<4>());
    let descriptor = match call {
        call::SEND_FILE => second,
        call::MAP => fifth,
        _ => first,
    };
    let file = task.file(u32::try_from(descriptor as i32).ok()?);
    let stat = file.inode().stat();
    if !stat.is_regular() {
        slot.budget += RECORD_COST - 1;
        return None;
    }
    if file.bypasses_cache() || !stat.is_cacheable() {
        return None;
    }
    let backing = file.backing(stat.filesystem_magic());
    let cache = backing.mapping().inode().token();
    let end: u64 = match call {
        call::MAP => return send_pages(kind::MAP, cache, 0, 0).then_some(()),
        call::READ => read(file.0, &OFFSETS.file_position),
        call::READ_AT => registers.argument::<3>() + length,
        _ => read(backing.0, &OFFSETS.file_last_read_end),
    };
    send_pages(kind::TOUCH, cache, end.checked_sub(length)? / 4096, end.div_ceil(4096))
        .then_some(())
}
