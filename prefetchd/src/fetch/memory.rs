//! Reads how much memory there is: the machine's, and under the limits of cgroups.

use std::fs::read_to_string;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use super::job::Job;
use crate::cgroups;
use crate::plan::memory::{Pool, room};
use crate::types::{Bytes, Probability};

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

#[derive(Default)]
pub struct MemoryMeter {
    /// When the stall time was last read, what it was, and the pressure that followed from it.
    last_stall: Mutex<Option<(Instant, Duration, Probability)>>,
}

impl MemoryMeter {
    /// What may be read, as far as the machine as a whole goes.
    pub fn machine_room(&self, job: &Job) -> Bytes {
        self.least_room(machine(), job)
    }

    /// What may be read for `job`. Pages are charged to the daemon's cgroup, and a program cannot
    /// use more at once than its own allows.
    pub fn room(&self, job: &Job) -> Bytes {
        let Some(machine) = machine() else { return Bytes::ZERO };
        let mut pools = vec![machine];
        for process in
            job.process.map(|pid| pid.0.to_string()).into_iter().chain(["self".to_owned()])
        {
            let v1 = cgroups::v1_memory_directory(&process).map(|directory| (directory, &V1));
            if let Some((directory, dialect)) =
                v1.or_else(|| Some((cgroups::unified_directory(&process)?, &V2)))
            {
                pools.extend(
                    cgroups::lineage(&directory)
                        .filter_map(|group| limited(group, dialect, machine.total)),
                );
            }
        }
        self.least_room(pools, job)
    }

    fn least_room(&self, pools: impl IntoIterator<Item = Pool>, job: &Job) -> Bytes {
        let (pressure, limits) = (self.pressure(), &job.policy.config.memory);
        let spared = |pool| {
            if job.spares_the_cache { Pool { idle_cache: Bytes::ZERO, ..pool } } else { pool }
        };
        pools.into_iter().map(|pool| room(spared(pool), pressure, limits)).min().unwrap_or_default()
    }

    /// The kernel's ten-second average takes half a minute to fall, so a recent reading of the total
    /// is used instead where there is one.
    fn pressure(&self) -> Probability {
        let stalls = read_to_string("/proc/pressure/memory").unwrap_or_default();
        let field = |key| {
            stalls.split_whitespace().find_map(|word| word.strip_prefix(key)?.parse::<f64>().ok())
        };
        let (Some(average), Some(total_us), Ok(mut last)) =
            (field("avg10="), field("total="), self.last_stall.lock())
        else {
            return Probability::NEVER;
        };
        let total = Duration::from_micros(total_us as u64);
        let pressure = match *last {
            Some((then, _, pressure)) if then.elapsed() < Duration::from_millis(500) => {
                return pressure;
            }
            Some((then, before, _)) if then.elapsed() < Duration::from_secs(10) => {
                Probability::new(total.saturating_sub(before).div_duration_f32(then.elapsed()))
            }
            _ => Probability::new(average as f32 / 100.0),
        };
        *last = Some((Instant::now(), total, pressure));
        pressure
    }
}

pub fn machine() -> Option<Pool> {
    let table = read_to_string("/proc/meminfo").ok()?;
    let kib = |key| value(&table, key).map(Bytes::kib);
    let idle_cache = kib("Inactive(file):")?.saturating_sub(kib("Dirty:")?);
    Some(Pool { total: kib("MemTotal:")?, free: kib("MemFree:")?, idle_cache })
}

/// The pool of a cgroup that has a limit.
fn limited(group: &Path, dialect: &Dialect, machine_total: Bytes) -> Option<Pool> {
    let number =
        |name: &&str| read_to_string(group.join(name)).ok()?.trim().parse().ok().map(Bytes);
    let total =
        dialect.limits.iter().filter_map(number).min().filter(|&limit| limit < machine_total)?;
    let stat = read_to_string(group.join("memory.stat")).ok()?;
    let idle_cache =
        Bytes(value(&stat, dialect.inactive)?.saturating_sub(value(&stat, dialect.dirty)?));
    Some(Pool { total, free: total.saturating_sub(number(&dialect.usage)?), idle_cache })
}

fn value(table: &str, key: &str) -> Option<u64> {
    let mut words = table
        .lines()
        .map(str::split_whitespace)
        .find_map(|mut words| (words.next()? == key).then_some(words))?;
    words.next()?.parse().ok()
}
