//! Filesystems that do not keep what is read, such as DAX ones and FUSE without `kernel_cache`,
//! are left alone for a while.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::types::DeviceNumber;

/// Pages lost in a row before a filesystem is left alone. One could be an ordinary eviction.
const MAX_LOSSES: u8 = 2;
/// How long it is left alone. Each retry wastes a plan's reads, but a remount may have fixed it.
const REST: Duration = Duration::from_secs(600);

/// How often in a row each filesystem has lost a page that was just read, and when it last did.
#[derive(Default)]
pub struct Retention(Mutex<HashMap<DeviceNumber, (u8, Instant)>>);

impl Retention {
    pub fn note(&self, filesystem: DeviceNumber, was_kept: bool) {
        let mut losses = self.0.lock();
        losses.retain(|_, (_, last)| last.elapsed() < REST);
        let before = losses.remove(&filesystem).map_or(0, |(count, _)| count);
        if !was_kept {
            losses.insert(filesystem, (before.saturating_add(1), Instant::now()));
        }
    }

    pub fn keeps_pages(&self, filesystem: DeviceNumber) -> bool {
        let losses = self.0.lock();
        losses
            .get(&filesystem)
            .is_none_or(|&(count, last)| count < MAX_LOSSES || last.elapsed() >= REST)
    }
}
