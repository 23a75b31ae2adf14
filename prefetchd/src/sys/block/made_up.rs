//! The block devices of a made-up sysfs.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::Disk;
use crate::testing::made_up_root;
use crate::types::DeviceNumber;

/// A device is known by its path under `block/`, such as `sda/sda1`.
pub struct Sysfs {
    root: TempDir,
    next_minor: u32,
}

impl Sysfs {
    pub fn new() -> Self {
        Self { root: made_up_root(&[("sys/dev/block/.keep", "")]), next_minor: 0 }
    }

    pub fn add(&mut self, device: &str, files: &[(&str, &str)]) {
        let number = DeviceNumber::new(8, self.next_minor);
        self.next_minor += 1;
        self.set(device, "dev", &number.to_string());
        files.iter().for_each(|(name, value)| self.set(device, name, value));
        let link = self.root.path().join(format!("sys/dev/block/{number}"));
        symlink(self.directory(device), link).unwrap();
    }

    pub fn add_stacked(&mut self, device: &str, slaves: &[&str]) {
        self.add(device, &[]);
        for slave in slaves {
            let name = Path::new(slave).file_name().unwrap();
            self.link(device, &format!("slaves/{}", name.display()), &self.directory(slave));
        }
    }

    /// Its file is on the filesystem of `holder`. It claims to spin, as on older kernels.
    pub fn add_loop(&mut self, device: &str, holder: &str) {
        self.add(device, &[("loop/backing_file", holder), ("queue/rotational", "1")]);
    }

    pub fn set(&self, device: &str, name: &str, value: &str) {
        fs::write(self.make_room(device, name), format!("{value}\n")).unwrap();
    }

    pub fn link(&self, device: &str, name: &str, target: &Path) {
        symlink(target, self.make_room(device, name)).unwrap();
    }

    pub fn number(&self, device: &str) -> Option<DeviceNumber> {
        super::number_of(&self.directory(device)).ok()
    }

    pub fn disk(&self, device: &str) -> Disk {
        let holder = |path: &[u8]| self.number(str::from_utf8(path).unwrap());
        Disk::under(self.root.path(), self.number(device).unwrap(), &holder).unwrap()
    }

    fn directory(&self, device: &str) -> PathBuf {
        self.root.path().join("sys/block").join(device)
    }

    fn make_room(&self, device: &str, name: &str) -> PathBuf {
        let path = self.directory(device).join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }
}
