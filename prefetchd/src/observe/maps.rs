//! The probes' maps other than the ring. Any thread may use them.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Array, HashMap, MapData, PerCpuArray};
use parking_lot::Mutex;
use prefetchd_common::{DiskLoad, LOAD_WINDOW_NS, PROCESS_SLOTS, ProcessSlot, cell, counter};

use crate::sys::clock;
use crate::types::{Bytes, Demand, DeviceNumber, Pid, Timestamp};

/// Lets a shared type be a map's value without the shared crate depending on aya.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub(super) struct Plain<T>(pub T);

// SAFETY: bytemuck's Pod promises all that aya's does.
unsafe impl<T: bytemuck::Pod> aya::Pod for Plain<T> {}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// Records for which the ring had no room.
    pub dropped: u64,
    /// Files whose path is longer than PATH_MAX.
    pub too_long: u64,
}

pub struct Maps {
    cells: Mutex<Array<MapData, u64>>,
    processes: Mutex<Array<MapData, Plain<ProcessSlot>>>,
    counters: PerCpuArray<MapData, u64>,
    disk_loads: HashMap<MapData, u32, Plain<DiskLoad>>,
    /// The probes are attached, so their silence means something.
    is_live: AtomicBool,
}

impl Maps {
    pub(super) fn take_from(probes: &mut Ebpf) -> Result<Self> {
        let mut map =
            |name| probes.take_map(name).with_context(|| format!("the probes have no map {name}"));
        Ok(Self {
            cells: Mutex::new(map("CELLS")?.try_into()?),
            processes: Mutex::new(map("PROCESSES")?.try_into()?),
            counters: map("COUNTERS")?.try_into()?,
            disk_loads: map("DISK_LOADS")?.try_into()?,
            is_live: AtomicBool::new(false),
        })
    }

    pub(super) fn go_live(&self) {
        self.is_live.store(true, SeqCst);
    }

    pub fn losses(&self) -> Losses {
        let total = |index| self.counters.get(&index, 0).map_or(0, |per_cpu| per_cpu.iter().sum());
        Losses { dropped: total(counter::DROPPED), too_long: total(counter::TOO_LONG) }
    }

    /// What others have lately asked of the whole disk `disk`.
    pub fn demand(&self, disk: DeviceNumber) -> Option<Demand> {
        let Plain(load) = self.disk_loads.get(&disk.0, 0).ok()?;
        let now = clock::now();
        Some(Demand {
            span: now - Timestamp { nanos: load.window_start_ns }
                + Duration::from_nanos(LOAD_WINDOW_NS),
            idle: now - Timestamp { nanos: load.last_request_ns },
            reads: load.reads.iter().sum(),
            bytes: Bytes(load.bytes.iter().sum()),
        })
    }

    /// Leaves the reads of launches that began at `exec` or later out of [`Self::demand`].
    pub fn set_serving_since(&self, exec: Option<Timestamp>) {
        self.set(cell::SERVING_SINCE_NS, exec.map_or(0, |exec| exec.nanos));
    }

    pub fn set_trace_window(&self, window: Duration) {
        self.set(cell::TRACE_WINDOW_NS, window.as_nanos() as u64);
    }

    /// Has the next eviction reported.
    pub fn watch_evictions(&self) {
        self.set(cell::EVICTION_ALARM, 1);
    }

    /// Whether any file may have been leased since the last call.
    pub fn take_new_leases(&self) -> bool {
        let is_unchanged =
            self.cells.lock().get(&cell::NO_NEW_LEASE, 0).is_ok_and(|word| word == 1);
        if !is_unchanged && self.is_live.load(SeqCst) {
            self.set(cell::NO_NEW_LEASE, 1);
        }
        !is_unchanged
    }

    /// Stops reporting the pages and look-ups of `pid`, and of children that it has yet to fork.
    pub fn stop_tracing(&self, pid: Pid) {
        let index = pid.0 % PROCESS_SLOTS;
        let mut slots = self.processes.lock();
        if let Ok(Plain(slot)) = slots.get(&index, 0)
            && slot.pid == pid.0
        {
            // If this fails the process stays traced, which costs a little time and nothing else.
            let _ = slots.set(index, Plain(ProcessSlot { budget: 0, ..slot }), 0);
        }
    }

    /// Has every process introduced afresh at its next open.
    pub(super) fn forget_processes(&self) {
        let mut slots = self.processes.lock();
        for index in 0..PROCESS_SLOTS {
            let _ = slots.set(index, Plain(bytemuck::Zeroable::zeroed()), 0);
        }
    }

    fn set(&self, index: u32, word: u64) {
        // Setting an element of an array map fails only for a bad index.
        let _ = self.cells.lock().set(index, word, 0);
    }
}
