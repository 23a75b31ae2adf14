//! Which network and FUSE filesystems have a child process reading from them. Each gets one at a
//! time, however long it hangs.

use std::process::Child;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::types::DeviceNumber;

/// Holds a child only once it has outlived its job and a SIGKILL.
#[derive(Default)]
pub struct Servers(Mutex<HashMap<DeviceNumber, Option<Child>>>);

impl Servers {
    /// Returns false if an earlier child has not finished.
    pub fn claim(&self, filesystem: DeviceNumber) -> bool {
        let mut claims = self.0.lock();
        claims.retain(|_, stuck| stuck.as_mut().is_none_or(|it| matches!(it.try_wait(), Ok(None))));
        !claims.contains_key(&filesystem) && claims.insert(filesystem, None).is_none()
    }

    pub fn release(&self, filesystem: DeviceNumber, stuck: Option<Child>) {
        let mut claims = self.0.lock();
        claims.remove(&filesystem);
        claims.extend(stuck.map(|child| (filesystem, Some(child))));
    }
}
