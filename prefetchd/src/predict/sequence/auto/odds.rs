//! Turns a candidate's rank into a chance, by counting how often its like has come true.
//!
//! Counts within one partition are too few to trust: most contexts have been seen once. Pooled
//! over all files they are many, and say what one sighting is worth on this machine.

use serde::{Deserialize, Serialize};

use super::partition::{Candidate, RANKS};
use crate::types::{FileId, Probability};

/// How many outcomes the first guess is worth.
const PRIOR_WEIGHT: f32 = 4.0;

/// Roughly how many outcomes a rate remembers.
const MEMORY: u16 = 512;

/// The most that is claimed for a step that only one other script has taken. It is below the
/// daemon's default threshold, so that scripts do not get each other's files.
const FOREIGN_CEILING: f32 = 0.25;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Tally {
    right: u16,
    all: u16,
}

/// By rank, then by the evidence for the candidate.
#[derive(Default, Serialize, Deserialize)]
pub struct Odds([[[Tally; 32]; 4]; RANKS]);

/// Where in a rank's tallies a candidate belongs.
fn class(ranking: &[Candidate], rank: usize) -> (usize, usize) {
    let Candidate { likeness, streak, is_common, .. } = ranking[rank];
    let order = match likeness.shared_files {
        0 => 0,
        1..=2 => 1,
        3..=7 => 2,
        _ => 3,
    };
    // The best is in doubt if it has a rival; a rival is hopeless if the best outclasses it.
    let is_clear = match rank {
        0 => ranking.get(1).is_none_or(|rival| rival.likeness < likeness),
        _ => ranking[0].likeness.same_subject != likeness.same_subject,
    };
    let flags = [likeness.same_subject, is_common, is_clear, streak > 0, streak > 3];
    (order, flags.into_iter().fold(0, |bits, flag| bits << 1 | usize::from(flag)))
}

impl Odds {
    pub fn chance(&self, ranking: &[Candidate], rank: usize) -> Probability {
        let (order, flags) = class(ranking, rank);
        let Tally { right, all } = self.0[rank][order][flags];
        let applies = ranking[rank].likeness.same_subject || ranking[rank].is_common;
        let prior = match (rank, applies) {
            (0, true) => 0.9,
            (0, false) => FOREIGN_CEILING,
            (_, true) => 0.2 / rank as f32,
            (_, false) => 0.05 / rank as f32,
        };
        let rate = (f32::from(right) + prior * PRIOR_WEIGHT) / (f32::from(all) + PRIOR_WEIGHT);
        Probability::new(if applies { rate } else { rate.min(FOREIGN_CEILING) })
    }

    pub fn score(&mut self, ranking: &[Candidate], outcome: FileId) {
        for (rank, candidate) in ranking.iter().enumerate() {
            let (order, flags) = class(ranking, rank);
            let tally = &mut self.0[rank][order][flags];
            if tally.all >= MEMORY {
                *tally = Tally { right: tally.right / 2, all: tally.all / 2 };
            }
            tally.right = tally.right.saturating_add((candidate.file == outcome).into());
            tally.all += 1;
        }
    }
}
