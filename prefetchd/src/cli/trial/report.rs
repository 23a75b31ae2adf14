//! The result of a trial, as text and as JSON.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::stopwatch::Finish;
use crate::types::Bytes;

const UNEVICTED_SHOWN: usize = 5;
/// A cold wait under this share of the warm time is lost in the noise of so few runs.
const LEAST_WAIT: f64 = 0.05;

#[derive(Clone, Copy)]
pub struct Sample {
    pub finish: Finish,
    pub time: Duration,
    pub read: Bytes,
}

#[derive(Default, Serialize)]
pub struct Eviction {
    pub files: usize,
    /// The largest first.
    pub unevicted: Vec<Unevicted>,
}

#[derive(Serialize)]
pub struct Unevicted {
    pub path: String,
    pub bytes: Bytes,
}

#[derive(Serialize)]
struct Median {
    seconds: f64,
    read_bytes: Bytes,
}

impl Median {
    fn of(samples: &[Sample]) -> Self {
        fn median<T: Ord + Copy + Default>(values: impl Iterator<Item = T>) -> T {
            let mut values: Vec<_> = values.collect();
            values.sort_unstable();
            values.get(values.len() / 2).copied().unwrap_or_default()
        }
        Self {
            seconds: median(samples.iter().map(|sample| sample.time)).as_secs_f64(),
            read_bytes: median(samples.iter().map(|sample| sample.read)),
        }
    }
}

#[derive(Serialize)]
pub struct Report {
    rounds: usize,
    until: Finish,
    cold: Median,
    prefetched: Median,
    warm: Median,
    speedup: f64,
    /// The share of cold less warm that prefetching removed, if there was such a wait.
    wait_removed: Option<f64>,
    #[serde(flatten)]
    eviction: Eviction,
}

impl Report {
    pub fn new(
        cold: &[Sample],
        prefetched: &[Sample],
        warm: &[Sample],
        eviction: Eviction,
    ) -> Self {
        let rounds = cold.len();
        let until = cold.first().map_or(Finish::Exit, |sample| sample.finish);
        let [cold, prefetched, warm] = [cold, prefetched, warm].map(Median::of);
        let wait = cold.seconds - warm.seconds;
        let has_wait = wait > LEAST_WAIT * warm.seconds && cold.read_bytes > Bytes::ZERO;
        let wait_removed = has_wait.then(|| ((cold.seconds - prefetched.seconds) / wait).min(1.0));
        Self {
            rounds,
            until,
            speedup: cold.seconds / prefetched.seconds,
            wait_removed,
            cold,
            prefetched,
            warm,
            eviction,
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = match self.until {
            Finish::Exit => "time",
            Finish::Settled => "settled",
            Finish::Ready => "ready",
        };
        writeln!(f, "{:<12}{time:>10}{:>12}", format!("median of {}", self.rounds), "read")?;
        for (name, median) in
            [("cold", &self.cold), ("prefetched", &self.prefetched), ("warm", &self.warm)]
        {
            writeln!(f, "{name:<12}{:>8.3} s{:>12}", median.seconds, median.read_bytes)?;
        }
        match self.wait_removed {
            Some(share) if share > 0.0 => {
                writeln!(
                    f,
                    "\nPrefetching removed {:.0}% of the cold wait: {:.2} times as fast.",
                    share * 100.0,
                    self.speedup
                )?;
            }
            Some(_) => writeln!(f, "\nPrefetching removed none of the cold wait.")?,
            None => writeln!(
                f,
                "\nThere is no cold wait to remove: this command hardly waits for the disk here."
            )?,
        }
        let Eviction { files, unevicted } = &self.eviction;
        if !unevicted.is_empty() {
            let bytes: Bytes = unevicted.iter().map(|file| file.bytes).sum();
            writeln!(
                f,
                "\nCould not evict {bytes} in {} of its {files} files; others may have them mapped:",
                unevicted.len()
            )?;
            for file in unevicted.iter().take(UNEVICTED_SHOWN) {
                writeln!(f, "{:>12}  {}", file.bytes, file.path)?;
            }
        }
        writeln!(
            f,
            "Directories and inodes stay cached, so a start after boot is colder than this."
        )
    }
}
