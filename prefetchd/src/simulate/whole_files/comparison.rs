//! What a simulation found. Field names are those of `--json`.

use std::fmt;

use serde::Serialize;
use toml::{Table, Value};

use super::cache::Capacity;
use crate::config::ModelKind;
use crate::simulate::table::TextTable;
use crate::types::{Bytes, FileName};

#[derive(Serialize)]
pub struct Comparison {
    pub events: u64,
    pub files: u64,
    /// No online cache can hit a file that it has never seen.
    pub bound: f64,
    pub results: Vec<Score>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suggestion: Option<String>,
}

#[derive(Clone, Serialize)]
pub struct Score {
    pub model: ModelKind,
    pub parameters: Table,
    #[serde(flatten)]
    pub cache: Capacity,
    pub hit_ratio: f64,
    #[serde(flatten)]
    pub counts: Counts,
    pub additive_accuracy: f64,
    pub prefetches_per_event: f64,
    pub group_utilisation: f64,
    pub model_bytes: Bytes,
    pub model_seconds: f64,
    pub matching_lru: Option<Capacity>,
    #[serde(flatten)]
    pub stalls: Option<Stalls>,
    #[serde(skip)]
    pub most_missed: Vec<(FileName, u64)>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub events: u64,
    pub correct_predictions: u64,
    pub incorrect_predictions: u64,
    pub absent_predictions: u64,
    pub demand_fetches: u64,
    pub prefetches: u64,
    pub used_prefetches: u64,
    pub wasted_bytes: Bytes,
}

#[derive(Clone, Copy, Serialize)]
pub struct Stalls {
    pub stalled_seconds: f64,
    pub late_prefetches: u64,
}

impl Score {
    fn is_same_model(&self, other: &Self) -> bool {
        self.model == other.model && self.parameters == other.parameters
    }
}

impl Comparison {
    pub fn new(events: u64, files: u64, results: Vec<Score>) -> Self {
        Self { events, files, bound: 1.0 - files as f64 / events as f64, results, suggestion: None }
    }

    /// The results of each model with each set of parameters.
    pub fn variants(&self) -> impl Iterator<Item = &[Score]> {
        self.results.chunk_by(Score::is_same_model)
    }

    /// The parameters of `score` that another result of its model has differently.
    pub fn swept<'a>(&'a self, score: &'a Score) -> impl Iterator<Item = (&'a String, &'a Value)> {
        score.parameters.iter().filter(|&(key, value)| {
            let mut others = self.results.iter().filter(|other| other.model == score.model);
            others.any(|other| other.parameters.get(key) != Some(value))
        })
    }

    pub fn label(&self, score: &Score) -> String {
        let swept = self.swept(score).map(|(key, value)| format!(" {key}={value}"));
        std::iter::once(score.model.to_string()).chain(swept).collect()
    }

    pub fn summary(&self) -> String {
        let Self { events, files, bound, .. } = self;
        format!("{events} events on {files} files, so no cache can pass a hit ratio of {bound:.4}.")
    }

    pub fn table(&self) -> TextTable {
        self.results.iter().map(|score| self.cells(score)).collect()
    }

    fn cells(&self, score: &Score) -> Vec<(&'static str, String)> {
        let counts = score.counts;
        let share = |count: u64| format!("{:.1}%", 100.0 * count as f64 / self.events as f64);
        let mut cells = vec![
            ("model", self.label(score)),
            ("cache", score.cache.to_string()),
            ("hits", format!("{:.4}", score.hit_ratio)),
            ("right", share(counts.correct_predictions)),
            ("wrong", share(counts.incorrect_predictions)),
            ("absent", share(counts.absent_predictions)),
            ("additive", format!("{:.3}", score.additive_accuracy)),
            ("pre/event", format!("{:.2}", score.prefetches_per_event)),
            ("demand", counts.demand_fetches.to_string()),
            ("used", format!("{:.0}%", 100.0 * score.group_utilisation)),
            ("wasted", counts.wasted_bytes.to_string()),
            ("memory", score.model_bytes.to_string()),
            ("equal LRU", score.matching_lru.map_or("none".into(), |size| size.to_string())),
        ];
        if let Some(Stalls { stalled_seconds, late_prefetches }) = score.stalls {
            cells.push(("late", late_prefetches.to_string()));
            cells.push(("stalled", format!("{stalled_seconds:.3} s")));
        }
        cells
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n\n{}", self.summary(), self.table())
    }
}
