//! Stalls on memory, and under whose limit they happen.
//!
//! The machine's figure includes the tasks of a cgroup that thrashes at its own limit, although they
//! lack nothing that a prefetch for others would take. Only cgroup v2 has figures of its own.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use super::pseudo_file::{self, malformed};
use crate::types::Probability;

const MACHINE: &str = "proc/pressure/memory";
const CGROUPS: &str = "sys/fs/cgroup";
/// The averages of different cgroups are weighted and timed differently, so they do not quite add
/// up. A part of the machine with less than this share of the stalls is not where they happen.
const LEAST_SHARE: f32 = 0.2;
/// Reclaim keeps a thrashing cgroup within this share of its limit.
const FULL_FROM: f64 = 0.9;
/// Below this average a cgroup is not searched.
const LEAST_AVERAGE: f32 = 0.005;

/// How long some task has stalled on memory.
pub struct Stalls {
    pub last_ten_seconds: Probability,
    pub total: Duration,
}

/// Of the machine. Fails on a kernel without pressure stall information.
pub fn stalls(root: &Path) -> io::Result<Stalls> {
    read(&root.join(MACHINE))
}

/// Whether the machine's stalls are those of cgroups at their own limits.
pub fn is_confined(root: &Path) -> bool {
    let machine = average(&root.join(MACHINE)).unwrap_or(0.0);
    machine >= LEAST_AVERAGE && confined_below(&root.join(CGROUPS)) > (1.0 - LEAST_SHARE) * machine
}

/// Whether the machine's stalls are those of tasks outside `cgroup`.
pub fn is_outside(root: &Path, cgroup: &Path) -> bool {
    let own = average(&cgroup.join("memory.pressure"));
    own.is_some_and(|own| own < LEAST_SHARE * average(&root.join(MACHINE)).unwrap_or(0.0))
}

fn confined_below(cgroup: &Path) -> f32 {
    let entries = fs::read_dir(cgroup).into_iter().flatten().flatten();
    let children = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    let confined = |child: &Path| {
        let own = average(&child.join("memory.pressure")).filter(|&it| it >= LEAST_AVERAGE)?;
        Some(if is_full(child) { own } else { confined_below(child) })
    };
    children.filter_map(|child| confined(&child.path())).sum()
}

fn is_full(cgroup: &Path) -> bool {
    // A cgroup without a limit says "max".
    let bytes = |name| pseudo_file::value::<f64>(&cgroup.join(name)).ok();
    let used = bytes("memory.current").unwrap_or(0.0);
    ["memory.max", "memory.high"].into_iter().filter_map(bytes).any(|it| used >= FULL_FROM * it)
}

fn average(path: &Path) -> Option<f32> {
    read(path).ok().map(|stalls| stalls.last_ten_seconds.get())
}

fn read(path: &Path) -> io::Result<Stalls> {
    let text = pseudo_file::read(path)?;
    let field = |key| {
        let mut words = text.split_whitespace();
        let value = words.find_map(|word| word.strip_prefix(key)?.parse::<f64>().ok());
        value.ok_or_else(|| malformed(path, key))
    };
    Ok(Stalls {
        last_ten_seconds: Probability::new(field("avg10=")? as f32 / 100.0),
        total: Duration::from_micros(field("total=")? as u64),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::made_up_root;

    /// A machine that stalls 40% of the time. A container has 1000 bytes, uses `used`, and stalls
    /// for `percent`.
    fn machine(used: &str, percent: u32) -> tempfile::TempDir {
        let [all, own, calm] = [40, percent, 0].map(|it| format!("some avg10={it}.00 total=1\n"));
        made_up_root(&[
            (MACHINE, &all),
            ("sys/fs/cgroup/pods/memory.pressure", &own),
            ("sys/fs/cgroup/pods/memory.max", "max\n"),
            ("sys/fs/cgroup/pods/one/memory.pressure", &own),
            ("sys/fs/cgroup/pods/one/memory.max", "1000\n"),
            ("sys/fs/cgroup/pods/one/memory.current", used),
            ("sys/fs/cgroup/pods/other/memory.pressure", &calm),
        ])
    }

    #[test]
    fn stalls_are_confined_only_if_a_cgroup_at_its_limit_has_nearly_all_of_them() {
        let cases = [("990", 38), ("500", 38), ("990", 20)];
        let verdicts = cases.map(|(used, percent)| is_confined(machine(used, percent).path()));
        assert_eq!(verdicts, [true, false, false]);
    }

    #[test]
    fn a_cgroup_is_spared_anothers_stalls_unless_it_has_no_figure() {
        let root = machine("990", 38);
        let is_spared = |name| is_outside(root.path(), &root.path().join(CGROUPS).join(name));
        assert_eq!(["pods/other", "pods/one", "v1"].map(is_spared), [true, false, false]);
    }
}
