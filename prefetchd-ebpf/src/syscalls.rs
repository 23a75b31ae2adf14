//! Opens, look-ups and reads, as their system calls return.
//!
//! One program on `sys_exit` serves them all, with a table from the loader. It runs for every system
//! call in the machine, so the first thing it does is leave.

use aya_ebpf::helpers::bpf_probe_read_user;
use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::{RECORD_COST, call, flag, kind};

use crate::globals::{OFFSETS, SETTINGS, loaded};
use crate::kernel::{Task, call_in, load, read};
use crate::opens::{AT_FDCWD, Asked, ENOENT, may_be_wanted};
use crate::page_record::{Pages, named_token, send_pages};
use crate::processes::spend_budget;

const AF_UNIX: u16 = 1;

#[derive(Clone, Copy)]
struct Registers(*const u8);

impl Registers {
    #[inline(always)]
    fn argument<const N: usize>(self) -> u64 {
        load(self.0, &SETTINGS.argument_registers[N])
    }

    #[inline(always)]
    fn asked(self, call: u8) -> Asked<false> {
        let (first, second) = (self.argument::<0>(), self.argument::<1>());
        match call {
            call::OPEN_AT | call::LOOKUP_AT => Asked { directory: first as i32, address: second },
            call::CONNECT => {
                Asked { directory: AT_FDCWD, address: second + size_of_val(&AF_UNIX) as u64 }
            }
            _ => Asked { directory: AT_FDCWD, address: first },
        }
    }
}

#[btf_tracepoint(function = "sys_exit")]
fn sys_exit(context: BtfTracePointContext) -> u32 {
    returned(Registers(context.arg(0)), context.arg(1));
    0
}

#[inline(always)]
fn returned(registers: Registers, result: i64) -> Option<()> {
    let call = call_in(registers.0)?;
    if call == call::OTHER || (result < 0 && result != -ENOENT) {
        return None;
    }
    let task = Task::current();
    if !may_be_wanted(task) || task.is_in_compat_call() {
        return None;
    }
    let asked = registers.asked(call);
    let flags = match call {
        call::OPEN | call::OPEN_AT if result >= 0 => {
            asked.opened(task, task.file(result as u32))?
        }
        call::OPEN | call::OPEN_AT | call::LOOKUP | call::LOOKUP_AT if result < 0 => flag::ABSENT,
        call::LOOKUP | call::LOOKUP_AT => 0,
        // glibc looks for nscd's socket whenever it is asked about a user or a host.
        call::CONNECT if result < 0 && is_unix_socket(registers.argument::<1>()) => flag::ABSENT,
        _ if result <= 0 || loaded(&SETTINGS.reports_reads_by_call) == 0 => return None,
        _ => return used(task, call, registers, result as u64),
    };
    asked.looked_up(task, flags)
}

#[inline(always)]
fn is_unix_socket(address: u64) -> bool {
    // SAFETY: the helper checks the address.
    unsafe { bpf_probe_read_user(address as *const u16) == Ok(AF_UNIX) }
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
    let backing = file.backing();
    let token = named_token(slot, backing.mapping().inode());
    let end: u64 = match call {
        call::MAP => {
            return send_pages(kind::MAP, token, &Pages { first: 0, end: 0 }).then_some(());
        }
        call::READ => read(file.0, &OFFSETS.file_position),
        call::READ_AT => registers.argument::<3>() + length,
        _ => read(backing.0, &OFFSETS.file_last_read_end),
    };
    let pages = Pages { first: end.checked_sub(length)? / 4096, end: end.div_ceil(4096) };
    send_pages(kind::TOUCH, token, &pages).then_some(())
}
