//! What each variant of the settings makes of each launch. Field names are those of `--json`.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::machine::{CacheMode, Machine};
use super::replay::{Cost, Costs, replay};
use super::variants::{Settings, Variant, plain};
use super::volume::ModelledVolume;
use super::workload::Workload;
use crate::config::{Config, Policy};
use crate::simulate::table::TextTable;
use crate::types::Bytes;

#[derive(Serialize)]
pub struct Predictions {
    pub disk: &'static str,
    pub memory_bytes: Bytes,
    pub cache: CacheMode,
    pub results: Vec<Prediction>,
    /// Without what `--set` gives, if it gives anything.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub baseline: Option<Prediction>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suggestion: Option<String>,
}

#[derive(Serialize)]
pub struct Prediction {
    pub settings: Settings,
    #[serde(skip)]
    pub changes: Settings,
    /// Of the whole trace.
    #[serde(flatten)]
    pub total: Times,
    pub anticipated_bytes: Bytes,
    pub holdbacks: Vec<String>,
    pub launches: Vec<LaunchTimes>,
}

#[derive(Serialize)]
pub struct LaunchTimes {
    pub program: String,
    pub start_seconds: f64,
    #[serde(flatten)]
    pub times: Times,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Times {
    pub recorded_seconds: f64,
    /// Without a daemon.
    pub cold: Figures,
    pub prefetched: Figures,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
pub struct Figures {
    pub seconds: f64,
    pub wait_seconds: f64,
    pub read_bytes: Bytes,
    pub requests: u64,
}

impl Times {
    fn new(recorded: Duration, cold: Cost, prefetched: Cost) -> Self {
        let figures = |cost: Cost| Figures {
            seconds: (recorded + cost.wait).as_secs_f64(),
            wait_seconds: cost.wait.as_secs_f64(),
            read_bytes: cost.read,
            requests: cost.requests,
        };
        Self {
            recorded_seconds: recorded.as_secs_f64(),
            cold: figures(cold),
            prefetched: figures(prefetched),
        }
    }
}

impl Prediction {
    fn new(variant: Variant, workload: &Workload, cold: &Costs, prefetched: &Costs) -> Self {
        let launches = workload.launches().iter().enumerate().map(|(index, launch)| LaunchTimes {
            program: launch.program.to_string(),
            start_seconds: Duration::from_nanos(launch.start.nanos).as_secs_f64(),
            times: Times::new(
                launch.end - launch.start,
                cold.launches[index],
                prefetched.launches[index],
            ),
        });
        Self {
            settings: variant.settings,
            changes: variant.changes,
            total: Times::new(workload.length(), cold.total(), prefetched.total()),
            anticipated_bytes: prefetched.anticipation.read,
            holdbacks: prefetched.holdbacks.iter().map(ToString::to_string).collect(),
            launches: launches.collect(),
        }
    }

    fn differs_only_in(&self, key: &str, other: &Self) -> bool {
        let is_another = |(name, _): &(&String, _)| *name != key;
        self.changes.get(key) != other.changes.get(key)
            && self.changes.iter().filter(is_another).eq(other.changes.iter().filter(is_another))
    }

    pub fn label(&self) -> String {
        let settings = self.settings.iter().map(|(key, value)| format!("{key}={}", plain(value)));
        let settings: Vec<_> = settings.collect();
        if settings.is_empty() { "baseline".into() } else { settings.join(" ") }
    }

    pub fn launch_table(&self) -> TextTable {
        let rows = self.launches.iter().map(|LaunchTimes { program, start_seconds, times }| {
            vec![
                ("launch", program.clone()),
                ("at", format!("{start_seconds:.1} s")),
                ("recorded", seconds(times.recorded_seconds)),
                ("cold wait", seconds(times.cold.wait_seconds)),
                ("cold read", times.cold.read_bytes.to_string()),
                ("wait", seconds(times.prefetched.wait_seconds)),
                ("read", times.prefetched.read_bytes.to_string()),
                ("speed-up", speed_up(times)),
            ]
        });
        rows.collect()
    }
}

fn seconds(seconds: f64) -> String {
    format!("{seconds:.3} s")
}

fn speed_up(times: &Times) -> String {
    let Times { cold, prefetched, .. } = times;
    format!("{:.2}", if prefetched.seconds > 0.0 { cold.seconds / prefetched.seconds } else { 1.0 })
}

impl Predictions {
    /// Replays the workload without a daemon, with `base`, and with each of `variants`, which it
    /// counts off with `on_variant`.
    pub fn make(
        workload: &Workload,
        machine: &Machine,
        base: &Config,
        variants: Vec<Variant>,
        on_variant: impl Fn(),
    ) -> anyhow::Result<Self> {
        let volume = ModelledVolume::new(workload);
        let cold = replay(workload, &volume, machine, None);
        let predict = |variant: Variant| {
            let policy = Policy::new(variant.config.clone())?;
            let prefetched = replay(workload, &volume, machine, Some(policy));
            anyhow::Ok(Prediction::new(variant, workload, &cold, &prefetched))
        };
        let has_settings = variants.iter().any(|variant| !variant.settings.is_empty());
        let baseline = has_settings.then(|| predict(Variant::unchanged(base))).transpose()?;
        let results = variants.into_iter().map(predict).inspect(|_| on_variant());
        Ok(Self {
            disk: machine.disk.name,
            memory_bytes: machine.memory,
            cache: machine.cache,
            results: results.collect::<anyhow::Result<_>>()?,
            baseline,
            suggestion: None,
        })
    }

    /// The baseline first.
    pub fn all(&self) -> impl Iterator<Item = &Prediction> {
        self.baseline.iter().chain(&self.results)
    }

    /// The keys that were tried with another value than the baseline's, and never changed a figure.
    pub fn keys_without_effect(&self) -> impl Iterator<Item = &str> {
        let keys = self.results.iter().take(1).flat_map(|first| first.settings.keys());
        keys.map(String::as_str).filter(|&key| {
            let pairs = self.all().flat_map(|a| self.all().map(move |b| (a, b)));
            let mut pairs = pairs.filter(|(a, b)| a.differs_only_in(key, b)).peekable();
            pairs.peek().is_some() && pairs.all(|(a, b)| a.total == b.total)
        })
    }

    pub fn summary(&self) -> String {
        let Self { disk, memory_bytes, .. } = self;
        let cache = match self.cache {
            CacheMode::Empty => "emptied before each launch",
            CacheMode::Evicted => "emptied after each launch",
            CacheMode::Carried => "carried along",
        };
        format!("A modelled {disk} disk, and a page cache of {memory_bytes} that is {cache}.")
    }

    /// A row for no daemon, and one for each variant.
    pub fn total_table(&self) -> TextTable {
        let row = |label, figures: Figures, anticipated: Bytes, holdbacks: &[String]| {
            vec![
                ("whole trace", label),
                ("wait", seconds(figures.wait_seconds)),
                ("read", figures.read_bytes.to_string()),
                ("requests", figures.requests.to_string()),
                ("anticipated", anticipated.to_string()),
                (
                    "held back",
                    if holdbacks.is_empty() { "no".into() } else { holdbacks.join("; ") },
                ),
            ]
        };
        let cold =
            self.all().take(1).map(|it| row("no daemon".into(), it.total.cold, Bytes::ZERO, &[]));
        let variants = self
            .all()
            .map(|it| row(it.label(), it.total.prefetched, it.anticipated_bytes, &it.holdbacks));
        cold.chain(variants).collect()
    }
}

impl fmt::Display for Predictions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.summary())?;
        for prediction in self.results.iter().filter(|it| !it.launches.is_empty()) {
            if self.baseline.is_some() {
                writeln!(f, "With {}:", prediction.label())?;
            }
            writeln!(f, "{}", prediction.launch_table())?;
        }
        self.total_table().fmt(f)
    }
}
