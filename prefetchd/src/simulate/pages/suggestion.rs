//! Which of the settings that were tried are worth advising.

use toml::{Table, Value};

use super::machine::CacheMode;
use super::prediction::{LaunchTimes, Prediction, Predictions};
use super::variants;

/// The share of the wait to save, and the seconds. Less is within the model's error.
const LEAST_GAIN: f64 = 0.05;
const NOTICEABLE_SECONDS: f64 = 0.01;
/// How much more may be read for that. A trace does not show all whom the extra reads would delay.
const MOST_EXTRA_READING: f64 = 0.25;

/// Configuration that holds only comments unless a variant beat the baseline.
pub fn suggest(predictions: &Predictions) -> String {
    let Some(baseline) = &predictions.baseline else {
        return "# No settings were tried: name some with --set.\n".into();
    };
    let is_safe = |result: &&Prediction| {
        let mut changes = result.changes.iter();
        changes.all(|(key, value)| {
            can_judge(key, predictions.cache) || variants::is_default(key, value)
        })
    };
    let winners = || predictions.results.iter().filter(|result| beats(result, baseline));
    let better = || winners().filter(is_safe);
    let least_wait = better().map(wait).fold(f64::INFINITY, f64::min);
    // A key that made next to no difference is left alone.
    let best = better()
        .filter(|result| wait(result) <= least_wait * 1.01)
        .min_by(|a, b| a.changes.len().cmp(&b.changes.len()).then(wait(a).total_cmp(&wait(b))));
    let Some(best) = best else {
        return match winners().next() {
            Some(winner) => format!(
                "# {} waited less, but the model does not show what that costs: keep the baseline.\n",
                winner.label()
            ),
            None => {
                "# Nothing that was tried did clearly better than the baseline: keep it.\n".into()
            }
        };
    };

    let mut tables = Table::new();
    for (key, value) in &best.changes {
        let (table, name) = key.split_once('.').unwrap_or_default();
        if let Value::Table(table) = tables.entry(table).or_insert(Table::new().into()) {
            table.insert(name.to_owned(), value.clone());
        }
    }
    let [before, after] = [baseline, best].map(|it| it.total.prefetched);
    format!(
        "# On a modelled {} disk, the wait goes from {:.2} s to {:.2} s, and the reads from {} to {}.\n{tables}",
        predictions.disk,
        before.wait_seconds,
        after.wait_seconds,
        before.read_bytes,
        after.read_bytes
    )
}

/// Whether the model shows both what the key gains and what it costs. It has no programs' memory to
/// protect, no hostile user, no unopened files to guess wrongly and little cost of watching, and an
/// emptied cache undoes anticipation.
fn can_judge(key: &str, cache: CacheMode) -> bool {
    match key.split_once('.').unwrap_or_default() {
        ("memory" | "services", _) | ("prefetch", "max_per_user_minute" | "speculate") => false,
        ("learn", name) => matches!(name, "window" | "quiet"),
        ("anticipate", name) => cache != CacheMode::Empty && name != "on_battery",
        _ => true,
    }
}

fn wait(prediction: &Prediction) -> f64 {
    prediction.total.prefetched.wait_seconds
}

/// Clearly less waiting in all, for not much more reading, and no launch clearly slower.
fn beats(result: &Prediction, baseline: &Prediction) -> bool {
    let is_clearly_less =
        |less: f64, more: f64| more - less > (more * LEAST_GAIN).max(NOTICEABLE_SECONDS);
    let is_slower = |(new, old): (&LaunchTimes, &LaunchTimes)| {
        is_clearly_less(old.times.prefetched.seconds, new.times.prefetched.seconds)
    };
    let most_bytes = baseline.total.prefetched.read_bytes.scaled(1.0 + MOST_EXTRA_READING);
    is_clearly_less(wait(result), wait(baseline))
        && result.total.prefetched.read_bytes <= most_bytes
        && !result.launches.iter().zip(&baseline.launches).any(is_slower)
}
