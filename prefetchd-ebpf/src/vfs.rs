//! Opens and look-ups, as their functions return. Where the kernel allows these, they take over
//! from `sys_exit`, so that other system calls pay nothing.

use aya_ebpf::macros::fexit;
use aya_ebpf::programs::FExitContext;
use prefetchd_common::flag;

use crate::globals::OFFSETS;
use crate::kernel::{File, Task, read, read_at};
use crate::opens::{Asked, ENOENT, may_be_wanted};

const MAX_ERRNO: i64 = 4095;

/// `(dirfd, name, how) -> file`
#[fexit(function = "do_filp_open")]
fn do_filp_open(context: FExitContext) -> u32 {
    opened(&context);
    0
}

/// `(dirfd, name, flags, path, root) -> error`
#[fexit(function = "filename_lookup")]
fn filename_lookup(context: FExitContext) -> u32 {
    looked_up(&context);
    0
}

#[inline(always)]
fn asked(context: &FExitContext, task: Task) -> Option<Asked<true>> {
    may_be_wanted(task).then(|| Asked {
        directory: context.arg::<u64>(0) as i32,
        address: read(context.arg(1), &OFFSETS.filename_text),
    })
}

#[inline(always)]
fn opened(context: &FExitContext) -> Option<()> {
    let task = Task::current();
    let asked = asked(context, task)?;
    // Copied, so that the verifier takes it for a number, which may be an error's.
    let slot = core::hint::black_box(context.arg::<u64>(3));
    let result: i64 = read_at(&raw const slot as u64);
    let flags = match result {
        _ if result == -ENOENT => flag::ABSENT,
        _ if (-MAX_ERRNO..0).contains(&result) => return None,
        _ => asked.opened(task, File(result as u64))?,
    };
    asked.looked_up(task, flags)
}

#[inline(always)]
fn looked_up(context: &FExitContext) -> Option<()> {
    let task = Task::current();
    let asked = asked(context, task)?;
    match i64::from(context.arg::<u64>(5) as i32) {
        0 => asked.looked_up(task, 0),
        error if error == -ENOENT => asked.looked_up(task, flag::ABSENT),
        _ => None,
    }
}
