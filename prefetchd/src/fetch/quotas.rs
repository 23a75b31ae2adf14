//! Holds the reads for a program to its cgroups' limits. The kernel would not, since it charges them
//! to the daemon.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::sys::io_limits::IoLimit;
use crate::types::{Bytes, DeviceNumber};

/// Until when the jobs together have used up each cgroup's `io.max` on each disk.
#[derive(Default)]
pub struct Quotas(Mutex<HashMap<(PathBuf, DeviceNumber), Instant>>);

impl Quotas {
    /// How long a read of `size` has to wait.
    pub fn reserve(&self, limits: &[IoLimit], size: Bytes) -> Duration {
        let now = Instant::now();
        let mut taken = self.0.lock();
        taken.retain(|_, until| *until > now);
        let turns = limits.iter().map(|limit| {
            let until = taken.entry((limit.cgroup.clone(), limit.disk)).or_insert(now);
            std::mem::replace(until, *until + limit.time_for(size))
        });
        turns.max().map_or(Duration::ZERO, |turn| turn - now)
    }
}
