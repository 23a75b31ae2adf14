//! Opening a leased file breaks the lease. The list of leases is slow to read, so the daemon reads
//! it only after one has been taken.

use aya_ebpf::macros::btf_tracepoint;
use aya_ebpf::programs::BtfTracePointContext;
use prefetchd_common::cell;

use crate::globals::set_cell;

#[btf_tracepoint(function = "generic_add_lease")]
fn generic_add_lease(_: BtfTracePointContext) -> u32 {
    set_cell(cell::NO_NEW_LEASE, 0);
    0
}
