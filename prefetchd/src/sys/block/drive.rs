//! What lies at the bottom of a stack of block devices.

use std::fs;
use std::path::{Path, PathBuf};

use crate::sys::pseudo_file;
use crate::types::DeviceNumber;

/// Those of virtio and Xen.
const VIRTUAL_DRIVERS: [&str; 2] = ["virtio_blk", "vbd"];
/// Hypervisors that present a SCSI or ATA disk, by the start of its vendor or model.
const VIRTUAL_MAKES: [&str; 5] = ["QEMU", "VBOX", "VMware", "Msft", "Google"];

/// A whole disk that is stacked on no other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Drive {
    pub name: String,
    pub number: DeviceNumber,
    /// Virtual disks and USB sticks claim it too.
    pub claims_to_spin: bool,
    /// A hypervisor's disk.
    pub is_virtual: bool,
    /// Whether it may have platters that this machine stops when they are idle.
    pub may_spin_down: bool,
    sysfs: PathBuf,
}

impl Drive {
    pub(super) fn read(name: String, number: DeviceNumber, sysfs: &Path) -> Self {
        let rotational = pseudo_file::value(&sysfs.join("queue/rotational"));
        let claims_to_spin = rotational.is_ok_and(|flag: u8| flag == 1);
        let is_virtual = is_virtual(&sysfs.join("device"));
        let may_spin_down = claims_to_spin && !is_virtual;
        Self { name, number, claims_to_spin, is_virtual, may_spin_down, sysfs: sysfs.to_owned() }
    }

    pub fn is_suspended(&self) -> bool {
        let status = pseudo_file::read(&self.sysfs.join("device/power/runtime_status"));
        status.is_ok_and(|status| status.starts_with("suspend"))
    }
}

fn is_virtual(device: &Path) -> bool {
    let has_virtual_driver = fs::read_link(device.join("driver"))
        .is_ok_and(|driver| VIRTUAL_DRIVERS.iter().any(|name| driver.ends_with(name)));
    let mut labels = ["vendor", "model"].into_iter().flat_map(|it| fs::read(device.join(it)));
    has_virtual_driver
        || labels.any(|label| VIRTUAL_MAKES.iter().any(|make| label.starts_with(make.as_bytes())))
}
