//! Counts the runs of probes that the kernel has skipped.
//!
//! A probe is not run on a CPU where it is running already. From Linux 7 it can be preempted, so
//! that happens to ordinary events, which are then lost as if the ring had been full.

use std::os::fd::RawFd;
use std::path::Path;
use std::time::Duration;

use crate::sys::pseudo_file;
use crate::types::Timestamp;

/// A count takes a read of procfs for each probe. A launch that ends sooner may miss the news.
const COUNT_EVERY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct SkippedRuns {
    /// They stay open for as long as the probes are attached.
    programs: Vec<RawFd>,
    next_count: Timestamp,
    total: u64,
}

impl SkippedRuns {
    pub fn of(programs: Vec<RawFd>) -> Self {
        Self { programs, ..Self::default() }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn update(&mut self, root: &Path, now: Timestamp) {
        if now < self.next_count {
            return;
        }
        let skipped = |program: &RawFd| {
            let text = pseudo_file::read(&root.join(format!("proc/self/fdinfo/{program}"))).ok()?;
            text.lines()
                .find_map(|it| it.strip_prefix("recursion_misses:")?.trim().parse::<u64>().ok())
        };
        self.total = self.total.max(self.programs.iter().filter_map(skipped).sum());
        self.next_count = now + COUNT_EVERY;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::made_up_root;

    #[test]
    fn the_skipped_runs_of_all_probes_add_up() {
        let root = made_up_root(&[
            ("proc/self/fdinfo/7", "run_cnt:\t9\nrecursion_misses:\t2\n"),
            ("proc/self/fdinfo/8", "recursion_misses:\t3\nverified_insns:\t100\n"),
        ]);
        let mut runs = SkippedRuns::of(vec![7, 8]);
        runs.update(root.path(), Timestamp::default());
        assert_eq!(runs.total(), 5);
    }
}
