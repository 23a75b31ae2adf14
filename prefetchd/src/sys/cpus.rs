//! CPUs that the operator has set aside for work that must not be interrupted.

use std::path::Path;

use super::pseudo_file;

/// By `isolcpus`, `nohz_full`, or an isolated cpuset partition.
pub fn any_is_isolated(root: &Path) -> bool {
    let lists = [
        "sys/devices/system/cpu/isolated",
        "sys/devices/system/cpu/nohz_full",
        "sys/fs/cgroup/cpuset.cpus.isolated",
    ];
    // An empty list may read "(null)".
    let names_a_cpu = |list: String| list.contains(|c: char| c.is_ascii_digit());
    lists.iter().any(|list| pseudo_file::read(&root.join(list)).is_ok_and(names_a_cpu))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::made_up_root;

    #[test]
    fn a_cpu_is_isolated_only_if_a_list_names_it() {
        let with = |list| {
            any_is_isolated(made_up_root(&[("sys/devices/system/cpu/nohz_full", list)]).path())
        };
        assert_eq!(["\n", "(null)\n", "2-7\n"].map(with), [false, false, true]);
    }
}
