//! The result of a trial, as text and as JSON.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::stopwatch::Finish;
use crate::types::{Bytes, FileName};

const UNEVICTED_SHOWN: usize = 5;
/// A cold wait under this share of the warm time is lost in the noise of so few runs.
const LEAST_WAIT: f64 = 0.05;
/// The fastest of so few runs differ by this share for no reason, and by this time however short.
const NOISE: f64 = 0.1;
const NOISE_SECONDS: f64 = 0.1;

#[derive(Clone, Copy)]
pub struct Sample {
    pub finish: Finish,
    pub time: Duration,
    pub read: Bytes,
    /// The part that the command read itself.
    pub missed: Bytes,
}

#[derive(Default, Serialize)]
pub struct Eviction {
    pub files: usize,
    /// The largest first.
    pub unevicted: Vec<Unevicted>,
    #[serde(skip)]
    pub evicted: Vec<(FileName, Bytes)>,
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
    #[serde(skip)]
    missed: Bytes,
    #[serde(skip)]
    fastest_seconds: f64,
}

impl Median {
    fn of(samples: &[Sample]) -> Self {
        fn median<T: Ord + Copy + Default>(values: impl Iterator<Item = T>) -> T {
            let mut values: Vec<_> = values.collect();
            values.sort_unstable();
            values.get(values.len() / 2).copied().unwrap_or_default()
        }
        let fastest = samples.iter().map(|sample| sample.time).min();
        Self {
            fastest_seconds: fastest.unwrap_or_default().as_secs_f64(),
            seconds: median(samples.iter().map(|sample| sample.time)).as_secs_f64(),
            read_bytes: median(samples.iter().map(|sample| sample.read)),
            missed: median(samples.iter().map(|sample| sample.missed)),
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
    /// With `--exact`, the prefetched launch before its profile was cut.
    inexact: Option<Median>,
    #[serde(rename = "exact")]
    pub is_exact: bool,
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
            inexact: None,
            is_exact: false,
            eviction,
        }
    }

    /// Decides whether the exact profile is kept. Each page that it lacks costs a wait for the disk.
    /// The fastest runs are compared, since other load on the machine only ever adds time.
    pub fn beside_inexact(self, samples: &[Sample]) -> Self {
        let inexact = (!samples.is_empty()).then(|| Median::of(samples));
        let is_exact = inexact.as_ref().is_some_and(|inexact| {
            self.prefetched.missed <= inexact.missed
                || self.prefetched.fastest_seconds - inexact.fastest_seconds
                    <= NOISE_SECONDS.max(inexact.fastest_seconds * NOISE)
        });
        Self { inexact, is_exact, ..self }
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
        let inexact = self.inexact.iter().map(|it| ("not exact", it));
        let rest = [("prefetched", &self.prefetched), ("warm", &self.warm)];
        for (name, median) in [("cold", &self.cold)].into_iter().chain(inexact).chain(rest) {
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
        if self.inexact.is_some() && !self.is_exact {
            writeln!(
                f,
                "Its pages differ from run to run, so the profile that is not exact is kept."
            )?;
        }
        let Eviction { files, unevicted, .. } = &self.eviction;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_profile_is_dropped_just_if_its_holes_make_the_command_slower() {
        let sample = |ms, missed_mib| {
            let (time, missed) = (Duration::from_millis(ms), Bytes::mib(missed_mib));
            Sample { finish: Finish::Exit, time, read: missed, missed }
        };
        let is_kept = |exact: &[Sample]| {
            let report =
                Report::new(&[sample(900, 50)], exact, &[sample(100, 0)], Eviction::default());
            report.beside_inexact(&[sample(300, 2)]).is_exact
        };
        assert!(!is_kept(&[sample(600, 9)]));
        assert!(is_kept(&[sample(600, 2)]), "it misses no more, so the holes are not the cause");
        assert!(is_kept(&[sample(280, 9)]));
        assert!(is_kept(&[sample(600, 9), sample(290, 9), sample(600, 9)]), "a busy machine");
    }
}
