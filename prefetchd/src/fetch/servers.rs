//! Which network and FUSE filesystems have a child process reading from them. Each gets one at a
//! time, however long it hangs.

use std::process::Child;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::types::DeviceNumber;

/// A server that has let no file be opened for this long does not answer.
const SILENT_AFTER: Duration = Duration::from_secs(5);

pub enum Claim {
    Granted,
    InUse,
    Silent,
}

/// When each child last got an answer. It is held only once it has outlived its job and a SIGKILL.
#[derive(Default)]
pub struct Servers(Mutex<HashMap<DeviceNumber, (Instant, Option<Child>)>>);

impl Servers {
    pub fn claim(&self, filesystem: DeviceNumber) -> Claim {
        let mut claims = self.0.lock();
        claims.retain(|_, (_, stuck)| {
            stuck.as_mut().is_none_or(|it| matches!(it.try_wait(), Ok(None)))
        });
        match claims.get(&filesystem) {
            Some((answered, _)) if answered.elapsed() >= SILENT_AFTER => Claim::Silent,
            Some(_) => Claim::InUse,
            None => {
                claims.insert(filesystem, (Instant::now(), None));
                Claim::Granted
            }
        }
    }

    pub fn note_answer(&self, filesystem: DeviceNumber) {
        self.0.lock().insert(filesystem, (Instant::now(), None));
    }

    pub fn release(&self, filesystem: DeviceNumber, stuck: Option<Child>) {
        let mut claims = self.0.lock();
        let left = claims.remove(&filesystem).zip(stuck);
        claims.extend(left.map(|((answered, _), child)| (filesystem, (answered, Some(child)))));
    }
}
