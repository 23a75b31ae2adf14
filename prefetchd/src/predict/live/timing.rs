//! How long a launch and its reads take, from the times of its events alone.

use std::time::Duration;

use crate::types::{SAME_READ, Timestamp};

/// A longer gap between first uses is a wait for a person or a network, and counts only this much.
const LONGEST_GAP: Duration = Duration::from_secs(1);
/// The reads that are timed. Fewer say too little, and later ones queue behind the daemon's.
const TIMED_READS: std::ops::Range<usize> = 4..32;

#[derive(Debug, Default)]
pub struct Timing {
    /// From the exec to the latest first use of a name or a page.
    pub duration: Duration,
    /// How often it has gone to a device.
    pub reads: usize,
    last_miss: Option<Timestamp>,
    /// From each of the first reads to the next, the shortest first.
    read_gaps: Vec<Duration>,
}

impl Timing {
    /// `gap` is the time since the first use before.
    pub fn note_first_use(&mut self, gap: Duration) {
        self.duration += gap.min(LONGEST_GAP);
    }

    pub fn note_miss(&mut self, time: Timestamp) {
        let gap = self.last_miss.replace(time).map(|last| time - last);
        self.reads += usize::from(gap.is_none_or(|gap| gap >= SAME_READ));
        if let Some(gap) = gap.filter(|&gap| gap >= SAME_READ && self.reads <= TIMED_READS.end) {
            self.read_gaps.insert(self.read_gaps.partition_point(|&it| it < gap), gap);
        }
    }

    /// The median time that one read has taken, or zero if that is not known yet.
    pub fn time_per_read(&self) -> Duration {
        let count = self.read_gaps.len();
        if count < TIMED_READS.start { Duration::ZERO } else { self.read_gaps[count / 2] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pieces_of_one_read_count_once_and_a_long_pause_does_not_move_the_median() {
        let mut timing = Timing::default();
        for microseconds in [0, 2, 8002, 8004, 16_004, 900_000, 908_000] {
            timing.note_miss(Timestamp { nanos: 1000 * microseconds });
        }
        assert_eq!((timing.reads, timing.time_per_read()), (5, Duration::from_millis(8)));
    }
}
