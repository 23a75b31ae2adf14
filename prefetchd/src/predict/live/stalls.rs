//! How long a launch has waited for devices.

use std::time::Duration;

use crate::types::Timestamp;

/// A wait that began before this many later ones had ended is counted a little too long.
const MAX_OPEN_WAITS: usize = 64;
/// Later waits include the time behind what is prefetched.
const TYPICAL_WAITS: std::ops::Range<u32> = 4..32;

/// The time during which at least one of its threads was waiting.
#[derive(Debug, Default)]
pub struct Stalls {
    total: Duration,
    /// The count and the sum of the first few.
    first: (u32, Duration),
    /// The latest waits, in order and without overlaps.
    recent: Vec<(Timestamp, Timestamp)>,
}

impl Stalls {
    pub fn total(&self) -> Duration {
        self.total
    }

    /// What one wait takes, or zero if that is not known yet.
    pub fn typical(&self) -> Duration {
        let (count, sum) = self.first;
        if count < TYPICAL_WAITS.start { Duration::ZERO } else { sum / count }
    }

    /// Waits are noted as they end.
    pub fn note(&mut self, length: Duration, mut end: Timestamp) {
        if self.first.0 < TYPICAL_WAITS.end {
            self.first = (self.first.0 + 1, self.first.1 + length);
        }
        let mut start = Timestamp { nanos: end.nanos.saturating_sub(length.as_nanos() as u64) };
        while let Some((earlier_start, earlier_end)) = self.recent.pop_if(|(_, end)| *end >= start)
        {
            self.total -= earlier_end - earlier_start;
            start = start.min(earlier_start);
            end = end.max(earlier_end);
        }
        self.total += end - start;
        self.recent.push((start, end));
        self.recent.drain(..self.recent.len().saturating_sub(MAX_OPEN_WAITS));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_that_overlap_count_once() {
        let mut stalls = Stalls::default();
        for (length, end) in [(2, 12), (2, 16), (10, 21), (1, 30)] {
            stalls.note(Duration::from_nanos(length), Timestamp { nanos: end });
        }
        assert_eq!(stalls.total(), Duration::from_nanos(12));
    }
}
