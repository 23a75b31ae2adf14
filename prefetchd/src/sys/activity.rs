//! How much the whole machine has computed and read since it booted.

use std::io;
use std::path::Path;

use super::pseudo_file::{self, malformed};
use crate::types::Bytes;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Activity {
    /// Of all CPUs. Waiting for I/O counts as idle.
    idle_ticks: u64,
    total_ticks: u64,
    /// From block devices.
    pub read: Bytes,
}

impl Activity {
    pub fn read(root: &Path) -> io::Result<Self> {
        let (stat, vmstat) = (root.join("proc/stat"), root.join("proc/vmstat"));
        let text = pseudo_file::read(&stat)?;
        // The two columns after these count guests' time a second time.
        let ticks = text.split_whitespace().skip(1).take(8).map_while(|it| it.parse().ok());
        let ticks @ [_, _, _, idle, iowait, ..] = &ticks.collect::<Vec<u64>>()[..] else {
            return Err(malformed(&stat, "the CPUs' times"));
        };
        let text = pseudo_file::read(&vmstat)?;
        let read_kib = text.lines().find_map(|line| line.strip_prefix("pgpgin ")?.parse().ok());
        let read = Bytes::kib(read_kib.ok_or_else(|| malformed(&vmstat, "pgpgin"))?);
        Ok(Self { idle_ticks: idle + iowait, total_ticks: ticks.iter().sum(), read })
    }

    pub fn idle_share_since(self, earlier: Self) -> f64 {
        let idle = self.idle_ticks.saturating_sub(earlier.idle_ticks);
        idle as f64 / self.total_ticks.saturating_sub(earlier.total_ticks).max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn waiting_for_a_disk_counts_as_idle() {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("proc")).unwrap();
        fs::write(root.path().join("proc/vmstat"), "nr_dirty 1\npgpgin 2048\n").unwrap();
        let [earlier, later] = ["1 0 1 1 1 0 0 0 0 0", "21 0 6 51 26 0 0 0 9 0"].map(|ticks| {
            fs::write(root.path().join("proc/stat"), format!("cpu  {ticks}\ncpu0 1\n")).unwrap();
            Activity::read(root.path()).unwrap()
        });
        assert_eq!((later.idle_share_since(earlier), later.read), (0.75, Bytes::mib(2)));
    }
}
