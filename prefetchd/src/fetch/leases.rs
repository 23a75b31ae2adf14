//! The files that must not be opened, because that would break someone's write lease.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use parking_lot::Mutex;

use super::monitor::Monitor;
use crate::sys::leases::leased_inodes;
use crate::sys::pseudo_file::root;

/// No probe reports a lease's end, so a list that is not empty is trusted for only this long.
/// Each new reading waits for an RCU grace period.
const LIST_LIFETIME: Duration = Duration::from_secs(1);

/// Inode numbers.
pub type Leased = Arc<HashSet<u64>>;

#[derive(Default)]
pub struct Leases(Mutex<Option<(Instant, Leased)>>);

impl Leases {
    /// Reading /proc/locks waits for an RCU grace period, so it is done only when the probes say so.
    pub fn current(&self, monitor: &dyn Monitor) -> Leased {
        let mut held = self.0.lock();
        let has_news = monitor.take_new_leases();
        held.take_if(|(read, leased)| {
            has_news || (!leased.is_empty() && read.elapsed() > LIST_LIFETIME)
        });
        Arc::clone(&held.get_or_insert_with(|| (Instant::now(), read())).1)
    }
}

/// A kernel without /proc/locks has no leases either.
pub fn read() -> Leased {
    Arc::new(leased_inodes(root()).unwrap_or_default())
}
