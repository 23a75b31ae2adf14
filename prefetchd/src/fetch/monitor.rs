//! What only the probes can tell a job.

use crate::types::{Demand, DeviceNumber};

pub trait Monitor: Send + Sync {
    /// What others have lately asked of the whole disk `disk`, if anything.
    fn demand(&self, disk: DeviceNumber) -> Option<Demand>;

    /// Has evictions from the file with this inode number reported, or from any if it is unknown.
    fn watch_inode(&self, number: Option<u64>);

    /// Whether any file may have been leased since the last call.
    fn take_new_leases(&self) -> bool;
}
