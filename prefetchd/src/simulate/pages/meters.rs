//! What the daemon measures of a machine over the recent past.

use std::collections::VecDeque;
use std::time::Duration;

use crate::types::{Bytes, Demand, Probability, Timestamp};

/// The probes count over the last one or two of their windows.
const DEMAND_SPAN: Duration = Duration::from_nanos(prefetchd_common::LOAD_WINDOW_NS * 3 / 2);
const PRESSURE_SPAN: Duration = Duration::from_secs(10);

/// Amounts, each kept for a span of time.
struct Recent<T>(VecDeque<(Timestamp, T)>);

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T: Copy> Recent<T> {
    fn note(&mut self, amount: T, span: Duration, now: Timestamp) {
        while self.0.pop_front_if(|(then, _)| now - *then > span).is_some() {}
        self.0.push_back((now, amount));
    }

    fn within(&self, span: Duration, now: Timestamp) -> impl Iterator<Item = T> {
        self.0.iter().filter(move |(then, _)| now - *then <= span).map(|&(_, amount)| amount)
    }
}

#[derive(Default)]
pub struct Meters {
    foreign_reads: Recent<Bytes>,
    refault_waits: Recent<Duration>,
}

impl Meters {
    /// A read by neither the daemon nor a launch that it serves.
    pub fn note_foreign_read(&mut self, size: Bytes, now: Timestamp) {
        self.foreign_reads.note(size, DEMAND_SPAN, now);
    }

    pub fn note_refault_wait(&mut self, wait: Duration, now: Timestamp) {
        self.refault_waits.note(wait, PRESSURE_SPAN, now);
    }

    pub fn demand(&self, now: Timestamp) -> Option<Demand> {
        let &(latest, _) = self.foreign_reads.0.back()?;
        let reads = || self.foreign_reads.within(DEMAND_SPAN, now);
        Some(Demand {
            span: DEMAND_SPAN,
            idle: now - latest,
            reads: reads().count() as u64,
            bytes: reads().sum(),
        })
    }

    pub fn memory_pressure(&self, now: Timestamp) -> Probability {
        let stalled: Duration = self.refault_waits.within(PRESSURE_SPAN, now).sum();
        Probability::new(stalled.div_duration_f32(PRESSURE_SPAN))
    }
}
