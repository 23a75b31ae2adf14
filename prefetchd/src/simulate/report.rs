//! What a simulation found. Field names are those of `--json`.

use std::fmt;

use serde::Serialize;
use toml::{Table, Value};

use super::Capacity;
use crate::config::ModelKind;
use crate::types::{Bytes, FileName};

#[derive(Serialize)]
pub struct Report {
    pub events: u64,
    pub files: u64,
    /// No online cache can hit a file that it has never seen.
    pub bound: f64,
    pub results: Vec<Outcome>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suggestion: Option<String>,
}

#[derive(Serialize)]
pub struct Outcome {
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

impl Outcome {
    fn is_same_model(&self, other: &Self) -> bool {
        self.model == other.model && self.parameters == other.parameters
    }

    /// Lower is better.
    fn cost(&self) -> f64 {
        self.stalls.map_or(1.0 - self.hit_ratio, |stalls| stalls.stalled_seconds)
    }
}

impl Report {
    pub fn new(events: u64, files: u64, results: Vec<Outcome>) -> Self {
        Self { events, files, bound: 1.0 - files as f64 / events as f64, results, suggestion: None }
    }

    /// The results of each model with each set of parameters.
    pub fn variants(&self) -> impl Iterator<Item = &[Outcome]> {
        self.results.chunk_by(Outcome::is_same_model)
    }

    /// The variant that missed least over all cache sizes, or stalled least if timed.
    pub fn best(&self) -> &[Outcome] {
        let cost = |variant: &[Outcome]| variant.iter().map(Outcome::cost).sum::<f64>();
        self.variants().min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or_default()
    }

    /// The best variant, as configuration.
    pub fn best_as_toml(&self) -> Option<String> {
        let Outcome { model, parameters, .. } = self.best().first()?;
        let mut text = format!("[model]\nkind = \"{model}\"\n");
        if !parameters.is_empty() {
            text += &format!("\n[model.{model}]\n{parameters}");
        }
        Some(text)
    }

    /// The parameters of `outcome` that another result of its model has differently.
    pub fn swept<'a>(
        &'a self,
        outcome: &'a Outcome,
    ) -> impl Iterator<Item = (&'a String, &'a Value)> {
        outcome.parameters.iter().filter(|&(key, value)| {
            let mut others = self.results.iter().filter(|other| other.model == outcome.model);
            others.any(|other| other.parameters.get(key) != Some(value))
        })
    }

    pub fn label(&self, outcome: &Outcome) -> String {
        let swept = self.swept(outcome).map(|(key, value)| format!(" {key}={value}"));
        std::iter::once(outcome.model.to_string()).chain(swept).collect()
    }

    pub fn summary(&self) -> String {
        let Self { events, files, bound, .. } = self;
        format!("{events} events on {files} files, so no cache can pass a hit ratio of {bound:.4}.")
    }

    /// The headings, then a row for each result.
    pub fn table(&self) -> Vec<Vec<String>> {
        let rows: Vec<_> = self.results.iter().map(|outcome| self.cells(outcome)).collect();
        let headings =
            rows.iter().take(1).map(|row| row.iter().map(|cell| cell.0.into()).collect());
        let values = rows.iter().map(|row| row.iter().map(|cell| cell.1.clone()).collect());
        headings.chain(values).collect()
    }

    fn cells(&self, outcome: &Outcome) -> Vec<(&'static str, String)> {
        let counts = outcome.counts;
        let share = |count: u64| format!("{:.1}%", 100.0 * count as f64 / self.events as f64);
        let mut cells = vec![
            ("model", self.label(outcome)),
            ("cache", outcome.cache.to_string()),
            ("hits", format!("{:.4}", outcome.hit_ratio)),
            ("right", share(counts.correct_predictions)),
            ("wrong", share(counts.incorrect_predictions)),
            ("absent", share(counts.absent_predictions)),
            ("additive", format!("{:.3}", outcome.additive_accuracy)),
            ("pre/event", format!("{:.2}", outcome.prefetches_per_event)),
            ("demand", counts.demand_fetches.to_string()),
            ("used", format!("{:.0}%", 100.0 * outcome.group_utilisation)),
            ("wasted", counts.wasted_bytes.to_string()),
            ("memory", outcome.model_bytes.to_string()),
            ("equal LRU", outcome.matching_lru.map_or("none".into(), |size| size.to_string())),
        ];
        if let Some(Stalls { stalled_seconds, late_prefetches }) = outcome.stalls {
            cells.push(("late", late_prefetches.to_string()));
            cells.push(("stalled", format!("{stalled_seconds:.3} s")));
        }
        cells
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.summary())?;
        let table = self.table();
        let width = |column: usize| table.iter().map(|row| row[column].len()).max().unwrap_or(0);
        for row in &table {
            for (column, cell) in row.iter().enumerate() {
                match column {
                    0 => write!(f, "{cell:<0$}", width(column))?,
                    _ => write!(f, "  {cell:>0$}", width(column))?,
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
