//! One case with each strategy in turn, and its table.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Stdio;

use anyhow::Result;
use serde_json::json;

use crate::bench::chosen;
use crate::bench::report::{Report, Target, median, spread};
use crate::bench::rig::daemon::{Build, Daemon, NO_ANTICIPATION};
use crate::bench::rig::process::Job;
use crate::bench::rig::stage::Sample;
use crate::bench::rig::{Rig, name_of};
use crate::bench::sections::{MEGABYTE, Strategy, learn_with};

pub struct Race<'a> {
    pub rig: &'a Rig,
    /// The daemons see its learning runs first.
    pub is_learned: bool,
    pub rivals: &'a [Strategy],
}

#[derive(Default)]
pub struct Results {
    samples: BTreeMap<Strategy, Vec<Sample>>,
    peak_memory_bytes: f64,
}

impl Race<'_> {
    /// `run` makes the data cold, and starts a rival itself. Learning runs are given no strategy.
    pub fn hold(
        &self,
        report: &mut Report,
        mut run: impl FnMut(Option<Strategy>) -> Result<Sample>,
    ) -> Result<Results> {
        let rig = self.rig;
        let strategy_of = |build| match build {
            Build::Current => Strategy::Prefetchd,
            Build::Baseline => Strategy::Baseline,
        };
        let ours = rig.options.builds().into_iter().map(strategy_of);
        let mut order: Vec<_> = [Strategy::None].into_iter().chain(ours).collect();
        order.extend(self.rivals);
        let asked = chosen(&rig.options.strategy, &order);
        order.retain(|strategy| asked.contains(strategy));

        let mut daemons = BTreeMap::new();
        for build in rig.options.builds().into_iter().filter(|&it| order.contains(&strategy_of(it)))
        {
            let mut teach = || {
                let daemon = Daemon::start_build(rig, build, NO_ANTICIPATION, None)?;
                learn_with(rig, daemon, &[()], |()| run(None))
            };
            daemons
                .insert(strategy_of(build), (build, self.is_learned.then(&mut teach).transpose()?));
        }
        let mut results = Results::default();
        for _ in 0..rig.options.rounds(3) {
            for &strategy in &order {
                let daemon = daemons.get(&strategy).map(|(build, learned)| {
                    Daemon::start_build(rig, *build, NO_ANTICIPATION, learned.as_ref())
                });
                let daemon = daemon.transpose()?;
                daemon.iter().try_for_each(Daemon::reset_peak_memory)?;
                results.samples.entry(strategy).or_default().push(run(Some(strategy))?);
                if let Some(daemon) = daemon.filter(|_| strategy == Strategy::Prefetchd) {
                    let peak = daemon.peak_memory_bytes()?;
                    results.peak_memory_bytes = results.peak_memory_bytes.max(peak);
                }
            }
            order.rotate_left(1);
        }
        results.tabulate(report)?;
        Ok(results)
    }
}

/// Runs beside the program until it is dropped.
pub fn vmtouch(rig: &Rig, paths: &[PathBuf]) -> Result<Job> {
    let mut vmtouch = rig.cache.tool("usr/bin/vmtouch")?;
    Job::spawn(vmtouch.args(["-t", "-q", "-m", "2G"]).args(paths).stderr(Stdio::null()))
}

impl Results {
    fn series(&self, strategy: Strategy, figure: fn(&Sample) -> f64) -> Vec<f64> {
        self.samples.get(&strategy).into_iter().flatten().map(figure).collect()
    }

    fn speed_up(&self, strategy: Strategy) -> f64 {
        let seconds = |strategy| median(&self.series(strategy, |it| it.seconds));
        seconds(Strategy::None) / seconds(strategy)
    }

    pub fn bytes_read(&self, strategy: Strategy) -> f64 {
        median(&self.series(strategy, |it| it.reads.bytes as f64))
    }

    fn tabulate(&self, report: &mut Report) -> Result<()> {
        report.table(&["Strategy", "Seconds", "Speed-up", "MB read", "Requests"])?;
        for &strategy in self.samples.keys() {
            let (seconds, speed_up) =
                (self.series(strategy, |it| it.seconds), self.speed_up(strategy));
            report.row(&[
                name_of(strategy),
                format!("{:.2} ± {:.2}", median(&seconds), spread(&seconds)),
                if speed_up.is_nan() { String::new() } else { format!("{speed_up:.2}×") },
                format!("{:.0}", self.bytes_read(strategy) / MEGABYTE),
                format!("{:.0}", median(&self.series(strategy, |it| it.reads.requests as f64))),
            ])?;
            report.sample(json!({"strategy": name_of(strategy), "seconds": seconds}))?;
        }
        Ok(())
    }

    pub fn check(&self, what: &str, least_speed_up: f64, report: &mut Report) -> Result<()> {
        let speed_up = self.speed_up(Strategy::Prefetchd);
        report.check(what, speed_up, "×", Target::AtLeast(least_speed_up), "over no daemon")?;
        let peak = self.peak_memory_bytes / MEGABYTE;
        report.check(
            "The daemon's peak memory",
            peak,
            " MB",
            Target::None,
            "after its start, BPF maps included",
        )
    }
}
