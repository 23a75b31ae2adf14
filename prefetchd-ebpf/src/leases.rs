//! Opening a leased file breaks the lease. The list of leases is slow to read, so the daemon reads
//! it only after a write lease has been taken: opening for reading breaks no other.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::cell;

use crate::globals::{OFFSETS, set_cell};
use crate::kernel::read;

const F_WRLCK: u8 = 1;

#[btf_tracepoint(function = "generic_add_lease")]
fn generic_add_lease(context: BtfTracePointContext) -> u32 {
    if read::<u8>(context.arg(1), &OFFSETS.lease_type) == F_WRLCK {
        set_cell(cell::NO_NEW_LEASE, 0);
    }
    0
}
