//! Control groups of a test's own.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

pub struct Cgroup(pub PathBuf);

impl Cgroup {
    pub fn unified(name: &OsStr) -> Self {
        let roots = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
        let root = roots.iter().find(|root| root.join("cgroup.controllers").exists());
        Self::create(root.expect("cgroup v2 is not mounted").join(name))
    }

    fn create(path: PathBuf) -> Self {
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    /// A group with a memory limit, for processes to enter after this one.
    pub fn with_memory_limit(&self, bytes: u64) -> Self {
        let memberships = fs::read_to_string("/proc/self/cgroup").unwrap();
        let (group, limit) = match memberships.lines().find_map(|it| it.split_once(":memory:/")) {
            Some((_, own)) => {
                let own = Path::new("/sys/fs/cgroup/memory").join(own);
                (Self::create(own.join(self.0.file_name().unwrap())), "memory.limit_in_bytes")
            }
            None => {
                fs::write(self.0.join("memory.max"), bytes.to_string()).unwrap();
                return Self::create(self.0.join("limited"));
            }
        };
        fs::write(group.0.join(limit), bytes.to_string()).unwrap();
        group
    }

    /// Makes `command` enter before its exec, whichever user it runs as.
    pub fn admit(&self, command: &mut Command) {
        let mut members = File::options().write(true).open(self.0.join("cgroup.procs")).unwrap();
        // SAFETY: one write to an open descriptor, safe between fork and exec.
        unsafe { command.pre_exec(move || members.write_all(b"0")) };
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let _ = fs::write(self.0.join("cgroup.kill"), "1");
        for _ in 0..500 {
            if fs::remove_dir(&self.0).is_ok() {
                return;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
