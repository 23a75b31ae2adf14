//! Which network and FUSE filesystems have a child process reading from them. Each gets one at a
//! time, however long it hangs.

use std::process::Child;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::types::DeviceNumber;

#[derive(Debug)]
pub enum Occupant {
    /// A job is still waiting for its child.
    Job,
    /// A child that would not die.
    Stuck(Child),
}

/// An earlier child has not finished.
pub struct Occupied;

#[derive(Default)]
pub struct Servers(Mutex<HashMap<DeviceNumber, Occupant>>);

impl Servers {
    pub fn claim(&self, filesystem: DeviceNumber) -> Result<(), Occupied> {
        let mut occupants = self.0.lock();
        occupants.retain(|_, occupant| match occupant {
            Occupant::Job => true,
            Occupant::Stuck(child) => matches!(child.try_wait(), Ok(None)),
        });
        if occupants.contains_key(&filesystem) {
            return Err(Occupied);
        }
        occupants.insert(filesystem, Occupant::Job);
        Ok(())
    }

    pub fn release(&self, filesystem: DeviceNumber, stuck: Option<Child>) {
        let mut occupants = self.0.lock();
        occupants.remove(&filesystem);
        occupants.extend(stuck.map(|child| (filesystem, Occupant::Stuck(child))));
    }
}
