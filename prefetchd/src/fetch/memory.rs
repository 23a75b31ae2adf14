//! Gathers the state of memory for a plan.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::plan::MemoryState;
use crate::sys::memory;
use crate::sys::pseudo_file::root;
use crate::types::{Pid, Probability};

#[derive(Clone, Copy)]
struct PressureSample {
    taken: Instant,
    total_stall: Duration,
    pressure: Probability,
}

#[derive(Default)]
pub struct MemoryMeter {
    latest: Mutex<Option<PressureSample>>,
}

impl MemoryMeter {
    /// The machine as a whole. If that cannot be read there is no pool, and so no room.
    pub fn machine(&self) -> MemoryState {
        let pool = memory::machine(root()).inspect_err(|error| tracing::debug!("{error}"));
        MemoryState { pools: pool.into_iter().collect(), pressure: self.pressure() }
    }

    /// Pages are charged to the daemon's cgroup, and a program cannot use more at once than its own
    /// allows, so both sets of limits apply.
    pub fn with_limits(&self, process: Option<Pid>) -> MemoryState {
        let mut state = self.machine();
        let Some(total) = state.pools.first().map(|machine| machine.total) else { return state };
        for process in process.map(Some).into_iter().chain([None]) {
            // The process may have exited.
            state.pools.extend(memory::limits(root(), process, total).unwrap_or_default());
        }
        state
    }

    /// The kernel's ten-second average takes half a minute to fall, so a recent reading of the total
    /// is used instead where there is one.
    fn pressure(&self) -> Probability {
        let mut latest = self.latest.lock();
        let younger_than = |age| latest.filter(|sample| sample.taken.elapsed() < age);
        if let Some(fresh) = younger_than(Duration::from_millis(500)) {
            return fresh.pressure;
        }
        let Ok(stalls) = memory::stalls(root()) else { return Probability::NEVER };
        let pressure = match younger_than(Duration::from_secs(10)) {
            Some(before) => {
                let stalled = stalls.total.saturating_sub(before.total_stall);
                Probability::new(stalled.div_duration_f32(before.taken.elapsed()))
            }
            None => stalls.last_ten_seconds,
        };
        *latest =
            Some(PressureSample { taken: Instant::now(), total_stall: stalls.total, pressure });
        pressure
    }
}
