//! What a contest has measured.

use std::collections::BTreeMap;

use crate::bench::programs::Program;
use crate::bench::report::median;
use crate::bench::rig::stage::Sample;
use crate::bench::sections::Strategy;

/// One launch, and what its daemon, if any, said of it.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub sample: Sample,
    pub first_read_seconds: Option<f64>,
    pub wait_saved_seconds: Option<f64>,
    pub speculated_bytes: Option<f64>,
    pub speculated_used_bytes: Option<f64>,
}

impl From<Sample> for Outcome {
    fn from(sample: Sample) -> Self {
        Self {
            sample,
            first_read_seconds: None,
            wait_saved_seconds: None,
            speculated_bytes: None,
            speculated_used_bytes: None,
        }
    }
}

pub type Figure = fn(&Outcome) -> Option<f64>;
pub const SECONDS: Figure = |it| Some(it.sample.seconds);
pub const BYTES: Figure = |it| Some(it.sample.reads.bytes as f64);
pub const REQUESTS: Figure = |it| Some(it.sample.reads.requests as f64);

#[derive(Default)]
pub struct Scores {
    outcomes: BTreeMap<(Program, Strategy), Vec<Outcome>>,
    pub(super) floor_seconds: BTreeMap<Program, f64>,
}

impl Scores {
    pub(super) fn add(&mut self, program: Program, strategy: Strategy, outcome: Outcome) {
        self.outcomes.entry((program, strategy)).or_default().push(outcome);
    }

    /// Never empty.
    pub(super) fn series(
        &self,
        program: Program,
        strategy: Strategy,
        of: Figure,
    ) -> Option<Vec<f64>> {
        let series: Vec<_> =
            self.outcomes.get(&(program, strategy))?.iter().filter_map(of).collect();
        (!series.is_empty()).then_some(series)
    }

    pub(super) fn median(&self, program: Program, strategy: Strategy, of: Figure) -> Option<f64> {
        self.series(program, strategy, of).map(|series| median(&series))
    }

    pub fn seconds(&self, program: Program, strategy: Strategy) -> Option<f64> {
        self.median(program, strategy, SECONDS)
    }

    /// The median of one strategy over that of another.
    pub(super) fn ratio(
        &self,
        program: Program,
        [over, under]: [Strategy; 2],
        of: Figure,
    ) -> Option<f64> {
        Some(self.median(program, over, of)? / self.median(program, under, of)?)
    }

    pub(super) fn speed_up(&self, program: Program, strategy: Strategy) -> Option<f64> {
        self.ratio(program, [Strategy::None, strategy], SECONDS)
    }

    pub(super) fn speed_up_at_floor(&self, program: Program) -> Option<f64> {
        Some(self.seconds(program, Strategy::None)? / self.floor_seconds.get(&program)?)
    }
}
