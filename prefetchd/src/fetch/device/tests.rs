use std::path::Path;

use super::*;
use crate::fetch::tests::Busy;
use crate::sys::block::made_up::Sysfs;

const SPINS: (&str, &str) = ("queue/rotational", "1");
const FLASH: (&str, &str) = ("queue/rotational", "0");
const POWER: &str = "device/power/runtime_status";
/// The made-up disks have no nodes, so they are judged by these: 8 ms a read, and 0.1 ms.
const SLOW: (&str, &str) = ("stat", "1000 0 0 8000");
const QUICK: (&str, &str) = ("stat", "1000 0 0 100");

struct Machine {
    sysfs: Sysfs,
    devices: Devices,
    overrides: Overrides,
}

impl Machine {
    /// LVM on LUKS on a partition of a hard disk, and an NVMe drive.
    fn new() -> Self {
        let mut sysfs = Sysfs::new();
        sysfs.add("sda", &[SPINS, SLOW]);
        sysfs.add("sda/sda2", &[("partition", "2")]);
        sysfs.add_stacked("dm-0", &["sda/sda2"]);
        sysfs.add_stacked("dm-1", &["dm-0"]);
        sysfs.set("dm-1", SLOW.0, SLOW.1);
        sysfs.add("nvme0n1", &[FLASH, QUICK]);
        Self { sysfs, devices: Devices::default(), overrides: Overrides::new() }
    }

    fn device(&self, name: &str) -> Arc<Device> {
        let disk = self.sysfs.disk(name);
        self.devices.find_or_add(disk.filesystem, Some(disk), "ext4")
    }

    fn busy(&self, names: &[&str]) -> Busy {
        Busy(names.iter().map(|name| self.sysfs.number(name).unwrap()).collect())
    }

    fn class(&self, name: &str) -> DeviceClass {
        self.device(name).speed(&self.overrides, std::iter::empty()).class
    }

    fn is_busy(&self, name: &str, busy: &[&str]) -> bool {
        let speed = Speed::typical(self.class(name));
        self.device(name).utilisation(speed, &self.busy(busy)) > Probability::NEVER
    }

    fn may_be_asleep(&self, name: &str, busy: &[&str]) -> bool {
        self.device(name).may_be_asleep(&self.overrides, &self.busy(busy))
    }
}

#[test]
fn a_volume_is_as_busy_and_as_awake_as_the_drive_beneath() {
    let machine = Machine::new();
    assert_eq!(machine.class("dm-1"), DeviceClass::Spinning);
    assert!(machine.is_busy("dm-1", &["sda"]) && machine.is_busy("dm-1", &["dm-1"]));
    assert!(!machine.is_busy("dm-1", &["nvme0n1"]));
    assert!(machine.may_be_asleep("dm-1", &[]) && !machine.may_be_asleep("dm-1", &["sda"]));
    machine.sysfs.set("sda", POWER, "suspended");
    assert!(machine.may_be_asleep("dm-1", &["sda"]));
}

#[test]
fn an_array_is_busy_or_asleep_if_any_member_is() {
    let mut machine = Machine::new();
    machine.sysfs.add("sdb", &[SPINS]);
    machine.sysfs.add_stacked("md0", &["sda/sda2", "sdb"]);
    assert!(machine.may_be_asleep("md0", &["sda"]));
    assert!(!machine.may_be_asleep("md0", &["sda", "sdb"]));
    assert!(machine.is_busy("md0", &["sdb"]));
}

#[test]
fn load_on_a_hard_disks_flash_cache_is_not_priced_as_seeks() {
    let mut machine = Machine::new();
    machine.sysfs.add_stacked("bcache0", &["sda", "nvme0n1"]);
    assert!(machine.is_busy("bcache0", &["sda"]) && !machine.is_busy("bcache0", &["nvme0n1"]));
}

#[test]
fn a_loop_device_is_the_disk_that_holds_its_file() {
    let mut machine = Machine::new();
    machine.sysfs.add_loop("loop0", "dm-1");
    machine.sysfs.set("loop0", QUICK.0, QUICK.1);
    machine.sysfs.add_loop("loop1", "nvme0n1");
    assert_eq!(machine.class("loop0"), DeviceClass::Spinning);
    assert!(machine.is_busy("loop0", &["sda"]) && !machine.is_busy("loop1", &["sda"]));
    assert!(machine.may_be_asleep("loop0", &["loop0"]) && !machine.may_be_asleep("loop1", &[]));
    machine.device("dm-1").note_read();
    assert!(!machine.may_be_asleep("loop0", &[]));
    assert_eq!(machine.class("loop1"), DeviceClass::Fast);
}

#[test]
fn a_setting_for_a_drive_holds_for_what_is_stacked_on_it_unless_that_has_its_own() {
    let mut machine = Machine::new();
    machine.sysfs.add_loop("loop0", "dm-1");
    machine.overrides.insert("sda".to_owned(), DeviceClass::Fast);
    assert_eq!(["dm-1", "loop0"].map(|name| machine.class(name)), [DeviceClass::Fast; 2]);
    assert!(!machine.may_be_asleep("loop0", &[]));
    machine.overrides.insert("dm-1".to_owned(), DeviceClass::Limited);
    assert_eq!(["dm-1", "loop0"].map(|name| machine.class(name)), [DeviceClass::Limited; 2]);
}

#[test]
fn suspended_flash_is_not_asleep() {
    let mut machine = Machine::new();
    machine.sysfs.add("mmcblk0", &[FLASH, (POWER, "suspended")]);
    assert!(!machine.may_be_asleep("mmcblk0", &[]));
}

#[test]
fn a_virtual_disk_never_sleeps_unless_it_is_set_to_spin() {
    let mut machine = Machine::new();
    machine.sysfs.add("vda", &[SPINS, SLOW]);
    machine.sysfs.link("vda", "device/driver", Path::new("../bus/virtio/drivers/virtio_blk"));
    machine.sysfs.add("sdb", &[SPINS, ("device/vendor", "ATA"), ("device/model", "QEMU HARDDISK")]);
    machine.sysfs.add_stacked("dm-2", &["vda"]);
    for name in ["vda", "sdb", "dm-2"] {
        assert!(!machine.may_be_asleep(name, &[]), "{name}");
    }
    assert_eq!(machine.class("vda"), DeviceClass::Spinning);
    assert!(!machine.may_be_asleep("vda", &[]));
    machine.overrides.insert("vda".to_owned(), DeviceClass::Spinning);
    assert!(machine.may_be_asleep("vda", &[]));
}

#[test]
fn a_loop_device_on_a_virtual_disk_stands_alone() {
    let mut machine = Machine::new();
    machine.sysfs.add("sdb", &[SPINS, SLOW, ("device/vendor", "Msft")]);
    machine.sysfs.add_loop("loop0", "sdb");
    machine.sysfs.set("loop0", QUICK.0, QUICK.1);
    machine.sysfs.add_loop("loop1", "loop0");
    assert!(!machine.may_be_asleep("loop0", &[]) && !machine.may_be_asleep("loop1", &[]));
    assert_eq!(machine.class("loop0"), DeviceClass::Fast);
    assert!(!machine.is_busy("loop0", &["sdb"]) && machine.is_busy("loop1", &["loop0"]));
}

#[test]
fn a_loop_device_whose_file_is_out_of_sight_or_on_itself_is_its_own_drive() {
    let mut sysfs = Sysfs::new();
    sysfs.add_loop("loop0", "elsewhere");
    sysfs.add_loop("loop1", "loop1");
    for name in ["loop0", "loop1"] {
        assert!(!sysfs.disk(name).is_stacked());
    }
}

#[test]
fn a_loop_devices_file_counts_only_if_it_is_at_that_path_here() {
    let file = tempfile::NamedTempFile::new_in("/var/tmp").unwrap();
    let mounts = Mounts::parse(b"1 0 8:2 / / rw - ext4 /dev/sda2 rw");
    let path = file.path().as_os_str().as_bytes().to_vec();
    assert_eq!(holder(&path, &mounts), Some(DeviceNumber::new(8, 2)));
    assert_eq!(holder(&path, &Mounts::parse(b"1 0 0:40 / / rw - nfs4 server:/ rw")), None);
    drop(file);
    assert_eq!(holder(&path, &mounts), None);
}
