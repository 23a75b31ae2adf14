//! The values of the maps that both sides use.

use bytemuck::{Pod, Zeroable};

/// `PROCESSES` is indexed by pid modulo this. A collision only cuts one process's tracing short.
pub const PROCESS_SLOTS: u32 = 8192;

#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct ProcessSlot {
    /// A process that the daemon has been told of.
    pub pid: u32,
    /// How much more tracing it may cause. With none it is not traced.
    pub budget: u32,
    pub traced_until_ns: u64,
    /// Its latest exec, or its ancestor's.
    pub exec_ns: u64,
}

/// Indices of the per-CPU `COUNTERS`.
pub mod counter {
    pub const SENT: u32 = 0;
    /// The ring was full.
    pub const DROPPED: u32 = 1;
    /// A path was longer than PATH_MAX.
    pub const TOO_LONG: u32 = 2;
    pub const COUNT: u32 = 3;
}

/// Indices of `CELLS`, single words that one side sets for the other.
pub mod cell {
    pub const LAST_WAKE_NS: u32 = 0;
    /// Set by the daemon; the next eviction clears it and sends a record.
    pub const EVICTION_ALARM: u32 = 1;
    /// Set by the daemon; the next lease on any file clears it.
    pub const NO_NEW_LEASE: u32 = 2;
    /// The exec of the oldest launch being prefetched for, or 0. Processes that came from it or
    /// from a later one do not count as load.
    pub const SERVING_SINCE_NS: u32 = 3;
    /// How long a process is traced after its exec.
    pub const TRACE_WINDOW_NS: u32 = 4;
    pub const COUNT: u32 = 5;
}

pub const LOAD_WINDOW_NS: u64 = 250_000_000;

/// What others have asked of one disk: in the present window, and in the one before it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct DiskLoad {
    pub window_start_ns: u64,
    pub last_request_ns: u64,
    pub reads: [u64; 2],
    /// Read and written.
    pub bytes: [u64; 2],
}

const _: () = assert!(size_of::<ProcessSlot>() == 24);
const _: () = assert!(size_of::<DiskLoad>() == 48);
