//! The chance that something is used again, from whether recent launches used it.
//!
//! Each launch weighs twice as much as the one before, so two launches without a file take it
//! under the default floor. One sighting says little by itself: the file may be a library or a
//! scratch file. Its chance is how often this program's earlier first sightings came back.

use serde::{Deserialize, Serialize};

use crate::types::Probability;

/// One bit a launch, the latest lowest, from the first sighting on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct History(u8);

impl History {
    pub const FIRST_SIGHTING: Self = Self(1);

    pub fn then(self, used: bool) -> Self {
        Self(self.0 << 1 | u8::from(used))
    }

    /// Both of the last two launches used it.
    pub fn is_steady(self) -> bool {
        self.0 & 0b11 == 0b11
    }

    pub fn was_used_last(self) -> bool {
        self.0 & 1 == 1
    }

    pub fn was_used_once(self) -> bool {
        self.0.count_ones() == 1
    }

    pub fn has_faded(self) -> bool {
        self.0.trailing_zeros() >= if self.was_used_once() { 2 } else { 4 }
    }

    pub fn chance(self, recurrence: Recurrence) -> Probability {
        /// The weight of an imagined miss, which keeps every chance short of certainty.
        const DOUBT: f32 = 0.05;
        let launches = u8::BITS - self.0.leading_zeros();
        let used = f32::from(self.0.reverse_bits()) / 128.0;
        let all = 2.0 - 2.0 / f32::from(1u16 << launches);
        let prior = if self.was_used_once() { recurrence.0 } else { Probability::CERTAIN };
        Probability::new(used / (all + DOUBT)) * prior
    }
}

/// How often a first sighting is followed by a second.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recurrence(Probability);

impl Default for Recurrence {
    fn default() -> Self {
        Self(Probability::new(0.85))
    }
}

impl Recurrence {
    pub fn update(&mut self, tally: Tally) {
        if tally.sighted > 0 {
            let share = tally.recurred as f32 / tally.sighted as f32;
            self.0 = Probability::new(0.25 * self.0.get() + 0.75 * share);
        }
    }
}

/// What became of the last launch's first sightings in this one.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    sighted: u64,
    recurred: u64,
}

impl Tally {
    pub fn count(&mut self, history: History, used: bool, weight: u32) {
        if history == History::FIRST_SIGHTING {
            self.sighted += u64::from(weight);
            self.recurred += u64::from(weight) * u64::from(used);
        }
    }
}
