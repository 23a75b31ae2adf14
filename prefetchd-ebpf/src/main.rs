//! The probes: filter, emit, count losses.
//!
//! All are BTF tracepoints, so they need no tracefs. Opens and execs are always reported. Pages
//! and look-ups are reported only for a process that is being traced, within its budget.

#![no_std]
#![no_main]

mod block;
mod globals;
mod inode;
mod kernel;
mod leases;
mod page_cache;
mod path_record;
mod processes;
mod ring;
mod sched;
mod syscalls;

#[cfg(not(test))]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses a program that can get here.
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
