//! The limits that a process's cgroups put on its reading from a disk.

use std::io;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::cgroups::Membership;
use super::pseudo_file;
use crate::types::{Bytes, DeviceNumber, Pid};

#[derive(Clone, Debug, PartialEq)]
pub struct IoLimit {
    pub cgroup: PathBuf,
    pub disk: DeviceNumber,
    bytes_per_second: Option<NonZeroU64>,
    reads_per_second: Option<NonZeroU64>,
}

impl IoLimit {
    /// How much of the limit one read takes up.
    pub fn time_for(&self, size: Bytes) -> Duration {
        let seconds = |amount: u64, rate: Option<NonZeroU64>| {
            rate.map_or(0.0, |rate| amount as f64 / rate.get() as f64)
        };
        let longer = seconds(size.0, self.bytes_per_second).max(seconds(1, self.reads_per_second));
        Duration::from_secs_f64(longer)
    }
}

/// From `io.max`, or on cgroup v1 from `blkio.throttle`.
pub fn read(root: &Path, process: Pid, disks: &[DeviceNumber]) -> io::Result<Vec<IoLimit>> {
    let membership = Membership::read(root, Some(process))?;
    Ok(disks.iter().flat_map(|&disk| on_disk(&membership, disk)).collect())
}

fn on_disk(membership: &Membership, disk: DeviceNumber) -> Vec<IoLimit> {
    let prefix = format!("{disk} ");
    // A cgroup without the controller has no such file.
    let rate = |file: PathBuf, key: &str| {
        let text = pseudo_file::read(&file).ok()?;
        let mut fields = text.lines().find_map(|line| line.strip_prefix(&prefix))?.split(' ');
        fields.find_map(|field| field.strip_prefix(key)?.parse().ok())
    };
    let mut limits = Vec::new();
    let [unified, blkio] = [membership.unified(), membership.v1("blkio")];
    for cgroup in unified.iter().flat_map(|own| membership.lineage(own)) {
        limits.push(IoLimit {
            cgroup: cgroup.to_owned(),
            disk,
            bytes_per_second: rate(cgroup.join("io.max"), "rbps="),
            reads_per_second: rate(cgroup.join("io.max"), "riops="),
        });
    }
    for cgroup in blkio.iter().flat_map(|own| membership.lineage(own)) {
        limits.push(IoLimit {
            cgroup: cgroup.to_owned(),
            disk,
            bytes_per_second: rate(cgroup.join("blkio.throttle.read_bps_device"), ""),
            reads_per_second: rate(cgroup.join("blkio.throttle.read_iops_device"), ""),
        });
    }
    limits.retain(|limit| limit.bytes_per_second.or(limit.reads_per_second).is_some());
    limits
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::made_up_root;

    #[test]
    fn the_limits_of_the_cgroup_and_of_those_above_it_apply_to_their_own_disk() {
        let root = made_up_root(&[
            ("proc/7/cgroup", "0::/outer/inner\n"),
            ("sys/fs/cgroup/cgroup.controllers", "io\n"),
            ("sys/fs/cgroup/outer/io.max", "8:0 rbps=1048576 wbps=1 riops=max wiops=1\n"),
            ("sys/fs/cgroup/outer/inner/io.max", "8:16 rbps=1\n8:0 rbps=max riops=10\n"),
        ]);
        let limits =
            read(root.path(), Pid(7), &[DeviceNumber::new(253, 0), DeviceNumber::new(8, 0)])
                .unwrap();
        let times = limits.iter().map(|limit| limit.time_for(Bytes::mib(1)).as_millis());
        assert_eq!(times.collect::<Vec<_>>(), [100, 1000]);
        assert_eq!(read(root.path(), Pid(7), &[DeviceNumber::new(8, 32)]).unwrap(), []);
    }
}
