//! The files that must not be opened, because that would break someone's write lease.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use foldhash::HashSet;

use crate::observe::Gauges;

/// No probe reports a lease's end, so a list that is not empty is trusted for only this long.
const LIST_LIFETIME: Duration = Duration::from_secs(1);

/// By inode number alone: /proc/locks and `stat` disagree on the device of some filesystems, and
/// a coincidence only leaves one file unread.
pub type Leased = Arc<HashSet<u64>>;

#[derive(Default)]
pub struct Leases(Mutex<Option<(Instant, Leased)>>);

impl Leases {
    /// Reading /proc/locks waits for an RCU grace period, so it is done only when the probes say so.
    pub fn current(&self, gauges: &Gauges) -> Leased {
        let Ok(mut held) = self.0.lock() else { return Leased::default() };
        let has_news = gauges.take_new_leases();
        held.take_if(|(read, leased)| {
            has_news || (!leased.is_empty() && read.elapsed() > LIST_LIFETIME)
        });
        Arc::clone(&held.get_or_insert_with(|| (Instant::now(), read())).1)
    }
}

pub fn read() -> Leased {
    let locks = std::fs::read_to_string("/proc/locks").unwrap_or_default();
    let inodes =
        locks.lines().filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "LEASE" | "DELEG", state, access, _, file, ..]
                if access != "READ" || state != "ACTIVE" =>
            {
                file.rsplit(':').next()?.parse().ok()
            }
            _ => None,
        });
    Arc::new(inodes.collect())
}
