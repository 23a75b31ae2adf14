//! How much memory there is: the machine's, and under the limits of cgroups.

use std::io;
use std::path::Path;
use std::time::Duration;

use super::cgroups::Membership;
use super::pseudo_file::{self, malformed};
use crate::types::{Bytes, Pid, Pool, Probability};

/// The names of a cgroup's files, and of the keys in its `memory.stat`.
struct Dialect {
    limits: &'static [&'static str],
    usage: &'static str,
    inactive: &'static str,
    dirty: &'static str,
}

const V2: Dialect = Dialect {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    inactive: "inactive_file",
    dirty: "file_dirty",
};
const V1: Dialect = Dialect {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    inactive: "total_inactive_file",
    dirty: "total_dirty",
};

/// How long some task has stalled on memory.
pub struct Stalls {
    pub last_ten_seconds: Probability,
    pub total: Duration,
}

pub fn machine(root: &Path) -> io::Result<Pool> {
    let path = root.join("proc/meminfo");
    let table = pseudo_file::read(&path)?;
    let kib = |key| value(&table, key).map(Bytes::kib).ok_or_else(|| malformed(&path, key));
    let idle_cache = kib("Inactive(file):")?.saturating_sub(kib("Dirty:")?);
    Ok(Pool { total: kib("MemTotal:")?, free: kib("MemFree:")?, idle_cache })
}

/// The pool of each cgroup that allows `process`, or else this one, less than `machine_total`.
pub fn limits(root: &Path, process: Option<Pid>, machine_total: Bytes) -> io::Result<Vec<Pool>> {
    let membership = Membership::read(root, process)?;
    let v1 = membership.v1("memory").map(|directory| (directory, &V1));
    let Some((directory, dialect)) = v1.or_else(|| Some((membership.unified()?, &V2))) else {
        return Ok(Vec::new());
    };
    let mut pools = Vec::new();
    for group in membership.lineage(&directory) {
        // A group without a limit says "max", or has no such file.
        let limits = dialect.limits.iter().flat_map(|name| pseudo_file::value(&group.join(name)));
        if let Some(total) = limits.map(Bytes).min().filter(|&limit| limit < machine_total) {
            pools.push(limited(group, dialect, total)?);
        }
    }
    Ok(pools)
}

/// Fails on a kernel without pressure stall information.
pub fn stalls(root: &Path) -> io::Result<Stalls> {
    let path = root.join("proc/pressure/memory");
    let text = pseudo_file::read(&path)?;
    let field = |key| {
        let mut words = text.split_whitespace();
        let value = words.find_map(|word| word.strip_prefix(key)?.parse::<f64>().ok());
        value.ok_or_else(|| malformed(&path, key))
    };
    Ok(Stalls {
        last_ten_seconds: Probability::new(field("avg10=")? as f32 / 100.0),
        total: Duration::from_micros(field("total=")? as u64),
    })
}

fn limited(group: &Path, dialect: &Dialect, total: Bytes) -> io::Result<Pool> {
    let path = group.join("memory.stat");
    let stat = pseudo_file::read(&path)?;
    let bytes = |key| value(&stat, key).map(Bytes).ok_or_else(|| malformed(&path, key));
    let used = Bytes(pseudo_file::value(&group.join(dialect.usage))?);
    let idle_cache = bytes(dialect.inactive)?.saturating_sub(bytes(dialect.dirty)?);
    Ok(Pool { total, free: total.saturating_sub(used), idle_cache })
}

fn value(table: &str, key: &str) -> Option<u64> {
    let mut words = table
        .lines()
        .map(str::split_whitespace)
        .find_map(|mut words| (words.next()? == key).then_some(words))?;
    words.next()?.parse().ok()
}
