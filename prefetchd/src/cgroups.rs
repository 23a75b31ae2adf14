//! Where a process's cgroups are, on v2 and on hybrid systems.

use std::path::{Path, PathBuf};

const ROOT: &str = "/sys/fs/cgroup";

/// `process` is a pid, or "self".
pub fn unified_directory(process: &str) -> Option<PathBuf> {
    let mounts = [PathBuf::from(ROOT), Path::new(ROOT).join("unified")];
    let mount = mounts.into_iter().find(|mount| mount.join("cgroup.controllers").exists())?;
    Some(mount.join(membership(process, "")?))
}

/// The directory of the v1 memory controller, where it is not on v2.
pub fn v1_memory_directory(process: &str) -> Option<PathBuf> {
    Some(Path::new(ROOT).join("memory").join(membership(process, "memory")?))
}

/// A cgroup and those above it, all of whose limits apply.
pub fn lineage(directory: &Path) -> impl Iterator<Item = &Path> {
    directory.ancestors().take_while(|ancestor| ancestor.starts_with(ROOT))
}

fn membership(process: &str, controller: &str) -> Option<String> {
    let table = std::fs::read_to_string(format!("/proc/{process}/cgroup")).ok()?;
    table.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        controllers
            .split(',')
            .any(|name| name == controller)
            .then(|| path.trim_start_matches('/').to_owned())
    })
}
