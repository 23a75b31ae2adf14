//! The state of the machine that a plan is made for. `fetch` gathers it, and the simulator models it.

use std::time::Duration;

use super::speed::Speed;
use crate::types::{Bytes, DeviceClass, Pool, Probability};

/// Drives are set to spin down after five idle minutes or more, and Linux does not know when they
/// have.
pub const SURELY_AWAKE_FOR: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub memory: MemoryState,
    pub is_on_battery: bool,
    pub filesystems: Vec<Filesystem>,
    /// For each item of the forecast, the index of its filesystem, if it is on one to read from.
    pub places: Vec<Option<usize>>,
}

#[derive(Clone, Debug, Default)]
pub struct MemoryState {
    /// The machine's memory, and each limit that applies to the daemon or the program.
    pub pools: Vec<Pool>,
    /// The share of time that tasks stall on memory.
    pub pressure: Probability,
}

#[derive(Clone, Debug)]
pub struct Filesystem {
    pub fs_type: String,
    /// The kernel's name for its disk.
    pub disk: String,
    pub speed: Speed,
    /// The most that one request to a file may ask for.
    pub largest_request: Bytes,
    /// A queue holds up to twice as many files open, and those of one submission.
    pub files_per_stretch: usize,
    /// A network or FUSE filesystem.
    pub is_remote: bool,
    pub may_be_asleep: bool,
    /// Another job has been given up on its disk, and still waits.
    pub is_hung: bool,
    /// What was read from it has lately been found to stay cached.
    pub keeps_pages: bool,
    /// The forecast's directories and inodes have to be read.
    pub has_cold_names: bool,
    /// Its UUID, if its metadata can be swept.
    pub volume: Option<[u8; 16]>,
}

/// A cold ext4 filesystem that cannot be swept, on a cloud volume.
impl Default for Filesystem {
    fn default() -> Self {
        Self {
            fs_type: "ext4".to_owned(),
            disk: "disk".to_owned(),
            speed: Speed::typical(DeviceClass::Limited),
            largest_request: Bytes::kib(128),
            files_per_stretch: usize::MAX,
            is_remote: false,
            may_be_asleep: false,
            is_hung: false,
            keeps_pages: true,
            has_cold_names: true,
            volume: None,
        }
    }
}
