//! Filesystems that do not keep what is read, such as DAX ones and FUSE without `kernel_cache`,
//! are left alone for a while.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use crate::mounts::DeviceNumber;

/// Once could be an eviction by chance.
const STRIKES: u8 = 2;
const REST: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Strikes(Mutex<HashMap<DeviceNumber, (u8, Instant)>>);

impl Strikes {
    pub fn note(&self, filesystem: DeviceNumber, kept: bool) {
        let Ok(mut strikes) = self.0.lock() else { return };
        strikes.retain(|_, (_, last)| last.elapsed() < REST);
        let before = strikes.remove(&filesystem).map_or(0, |(count, _)| count);
        if !kept {
            strikes.insert(filesystem, (before.saturating_add(1), Instant::now()));
        }
    }

    pub fn is_out(&self, filesystem: DeviceNumber) -> bool {
        let is_out = |&(count, last): &(u8, Instant)| count >= STRIKES && last.elapsed() < REST;
        self.0.lock().is_ok_and(|strikes| strikes.get(&filesystem).is_some_and(is_out))
    }
}
