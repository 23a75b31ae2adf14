//! What one job finds out for the next.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use nix::sys::resource::{Resource, getrlimit};
use parking_lot::Mutex;

use super::device::Devices;
use super::leases::{Leased, Leases};
use super::loans::Loans;
use super::memory::MemoryMeter;
use super::monitor::Monitor;
use super::quotas::Quotas;
use super::readers::Readers;
use super::retention::Retention;
use super::servers::Servers;
use crate::sys::numa;
use crate::sys::pseudo_file::root;

/// About what a stretch of small files holds. Fewer if a job would take over half of the descriptors.
const MOST_FILES_PER_STRETCH: usize = 256;

pub struct Shared {
    pub monitor: Box<dyn Monitor>,
    pub devices: Devices,
    pub memory: Arc<MemoryMeter>,
    leases: Leases,
    pub loans: Loans,
    pub quotas: Quotas,
    pub retention: Retention,
    pub servers: Servers,
    /// The disks whose metadata could not be read when that was last tried.
    pub refused_sweeps: Mutex<BTreeMap<String, io::ErrorKind>>,
    pub readers: Readers,
    pub files_per_stretch: usize,
    pub has_several_nodes: bool,
}

impl Shared {
    pub fn new(monitor: Box<dyn Monitor>) -> Self {
        let (descriptors, _) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or_default();
        Self {
            monitor,
            devices: Default::default(),
            memory: Default::default(),
            leases: Default::default(),
            loans: Default::default(),
            quotas: Default::default(),
            retention: Default::default(),
            servers: Default::default(),
            refused_sweeps: Default::default(),
            readers: Default::default(),
            files_per_stretch: (descriptors as usize / 8).clamp(1, MOST_FILES_PER_STRETCH),
            has_several_nodes: numa::has_several_nodes(root()),
        }
    }

    pub fn leased(&self) -> Leased {
        self.leases.current(&*self.monitor)
    }
}
