//! What a comparison of whole files can advise the daemon's operator.
//!
//! Less than it seems to. The model that wins here may be one that turns launch profiles off, which
//! whole files undervalue. And where prefetches are instant, the lowest threshold always wins.

use super::comparison::{Comparison, Score};
use super::variants;
use crate::config::{ModelConfig, ModelKind};

/// A smaller gain is an accident of the trace.
const LEAST_GAIN: f64 = 0.01;

pub struct Suggestion {
    pub toml: String,
    /// Of the suggested model, with the smallest cache.
    pub score: Score,
}

/// The models that are safe to advise. The first is the one to beat.
pub struct Candidates(Vec<ModelConfig>);

impl Candidates {
    pub fn among(compared: &[ModelConfig], base: &ModelConfig, is_timed: bool) -> Self {
        let mut candidates = vec![ModelConfig { kind: ModelKind::Auto, ..base.clone() }];
        for model in compared.iter().filter(|model| model.kind.warning().is_none()) {
            let mut model = model.clone();
            if !is_timed {
                model.auto.threshold = base.auto.threshold;
            }
            if !candidates.contains(&model) {
                candidates.push(model);
            }
        }
        Self(candidates)
    }

    pub fn models(&self) -> &[ModelConfig] {
        &self.0
    }

    /// `None` unless `comparison` holds every one of [`Self::models`].
    pub fn choose(&self, comparison: &Comparison) -> Option<Suggestion> {
        let scores_of = |model: &ModelConfig| {
            let parameters = variants::parameters(model);
            comparison
                .variants()
                .find(|scores| scores[0].model == model.kind && scores[0].parameters == parameters)
        };
        let candidates: Vec<_> = self.0.iter().map(scores_of).collect::<Option<_>>()?;
        let present = *candidates.first()?;
        let best = candidates.into_iter().min_by(|a, b| cost(a).total_cmp(&cost(b)))?;
        let is_better = cost(best) < cost(present) * (1.0 - LEAST_GAIN);
        let score = if is_better { &best[0] } else { &present[0] };

        let mut toml = format!("[model]\nkind = \"{}\"\n", score.model);
        if is_better {
            let mut changed = score.parameters.clone();
            changed.retain(|key, value| present[0].parameters.get(key) != Some(value));
            toml += &format!("\n[model.{}]\n{changed}", score.model);
        } else {
            toml += "# Nothing that is safe to advise did better than its present parameters.\n";
        }
        toml += "# Only auto reads a launch at exec. To tune the daemon, use --pages.\n";
        Some(Suggestion { toml, score: score.clone() })
    }
}

/// Misses over all cache sizes, or if timed the seconds stalled.
fn cost(scores: &[Score]) -> f64 {
    let cost = |score: &Score| score.stalls.map_or(1.0 - score.hit_ratio, |it| it.stalled_seconds);
    scores.iter().map(cost).sum()
}
