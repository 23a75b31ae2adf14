//! Cold launches under each strategy, interleaved.
//!
//! Every measured launch gets a daemon of its own, started from the state that the learning
//! launches left. So no round knows more than another, and the rivals run without its probes.

use std::collections::BTreeMap;
use std::process::Stdio;

use anyhow::{Context, Result};
use serde_json::json;

use super::{MEGABYTE, Strategy, learn};
use crate::bench::cache::Filesystem;
use crate::bench::chosen;
use crate::bench::disk::DiskKind;
use crate::bench::programs::{ALL, FIVE, Program};
use crate::bench::report::{Report, Target, geometric_mean, median, spread};
use crate::bench::rig::daemon::{Daemon, Learned, NO_ANTICIPATION};
use crate::bench::rig::preload::Preload;
use crate::bench::rig::process::Job;
use crate::bench::rig::stage::{Sample, Stage};
use crate::bench::rig::{Rig, name_of};
use crate::bench::survey::Survey;
use crate::shell::step;

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    use {DiskKind::*, Strategy::*};
    let options = &rig.options;
    let usual = &[None, Prefetchd, Preload, Vmtouch, Warm][..];
    let mut strategies = chosen(&options.strategy, options.scaled(usual, &[None, Prefetchd]));
    strategies.sort();
    strategies.dedup();
    let usual = &[Hdd, Hdd2560, Cloud, Ssd, Own][..];
    let disks = chosen(&options.disk, options.scaled(usual, &[Hdd, Cloud, Ssd]));
    let survey = Survey::of(rig)?;
    for filesystem in options.filesystems() {
        for &disk in &disks {
            let title = format!("{} on {}", name_of(filesystem), name_of(disk));
            report.heading(&title)?;
            report.attempt(&title, |report| {
                Contest::new(rig, &survey, filesystem, disk, &strategies)?.hold(report)
            })?;
        }
    }
    Ok(())
}

/// All strategies, on one filesystem and one disk.
struct Contest<'a> {
    rig: &'a Rig,
    survey: &'a Survey,
    filesystem: Filesystem,
    disk: DiskKind,
    strategies: &'a [Strategy],
    programs: Vec<Program>,
    stage: Stage<'a>,
    learned: Option<Learned>,
    /// The copy of the image, and a state directory that holds nothing but an import.
    imported: Option<(Stage<'a>, Learned)>,
    samples: BTreeMap<(Program, Strategy), Vec<Sample>>,
    first_read_seconds: Vec<f64>,
}

impl<'a> Contest<'a> {
    fn new(
        rig: &'a Rig,
        survey: &'a Survey,
        filesystem: Filesystem,
        disk: DiskKind,
        strategies: &'a [Strategy],
    ) -> Result<Self> {
        let programs = rig.options.programs(&ALL);
        let mut stage = Stage::new(rig, disk, filesystem, &rig.cache.image(filesystem)?)?;
        let (mut learned, mut imported) = (None, None);
        if strategies.iter().any(|it| matches!(it, Strategy::Prefetchd | Strategy::Imported)) {
            step("learning");
            let learned = learned.insert(learn(rig, &mut stage, &programs, NO_ANTICIPATION)?);
            if strategies.contains(&Strategy::Imported) {
                let profiles = rig.new_directory("export")?.join("profiles");
                learned.export(rig, &profiles)?;
                let copy = Stage::new(rig, disk, filesystem, &rig.cache.image_copy(filesystem)?)?;
                imported = Some((copy, Learned::import(rig, &profiles)?));
            }
        }
        Ok(Self {
            rig,
            survey,
            filesystem,
            disk,
            strategies,
            programs,
            stage,
            learned,
            imported,
            samples: BTreeMap::new(),
            first_read_seconds: Vec::new(),
        })
    }

    fn hold(mut self, report: &mut Report) -> Result<()> {
        report.table(&["Program", "Strategy", "Seconds", "Speed-up", "MB read", "Requests"])?;
        for program in self.programs.clone() {
            report.attempt(&name_of(program), |report| {
                self.race(program)?;
                self.tabulate(program, report)
            })?;
        }
        self.judge(report)
    }

    fn race(&mut self, program: Program) -> Result<()> {
        let mut order = self.strategies.to_vec();
        // A warm launch follows a cold one for free, so it stays last.
        let cold = order.iter().filter(|&&it| it != Strategy::Warm).count();
        for _ in 0..self.rig.options.rounds(3) {
            for &strategy in &order {
                let sample = self.measure(program, strategy).with_context(|| name_of(strategy))?;
                self.samples.entry((program, strategy)).or_default().push(sample);
            }
            order[..cold].rotate_left(cold.min(1));
        }
        Ok(())
    }

    fn measure(&mut self, program: Program, strategy: Strategy) -> Result<Sample> {
        let (rig, argv, stage) = (self.rig, program.argv(), &mut self.stage);
        match strategy {
            Strategy::None => {
                stage.make_cold()?;
                stage.launch(argv, &rig.unwatched)
            }
            Strategy::Prefetchd => {
                stage.make_cold()?;
                let daemon = Daemon::start(rig, NO_ANTICIPATION, self.learned.as_ref())?;
                let sample = stage.launch(argv, &rig.watched)?;
                let status = daemon.status()?;
                self.first_read_seconds.extend(status["exec_to_first_read_seconds"].as_f64());
                Ok(sample)
            }
            Strategy::Imported => {
                let (copy, profiles) = self.imported.as_mut().context("nothing was imported")?;
                stage.unmount()?;
                let sample = copy.make_cold().and_then(|()| {
                    let _daemon = Daemon::start(rig, NO_ANTICIPATION, Some(profiles))?;
                    copy.launch(argv, &rig.watched)
                });
                copy.unmount().and(sample)
            }
            Strategy::Preload => {
                stage.make_cold()?;
                let _preload = Preload::start(rig, &self.survey.preload_state(), 50)?;
                stage.launch(argv, &rig.unwatched)
            }
            Strategy::Vmtouch => {
                stage.make_cold()?;
                let mut vmtouch = rig.cache.tool("usr/bin/vmtouch")?;
                vmtouch.args(["-t", "-q", "-0", "-b"]).arg(self.survey.file_list(program));
                let _vmtouch = Job::spawn(vmtouch.stderr(Stdio::null()))?;
                stage.launch(argv, &rig.unwatched)
            }
            Strategy::Warm => {
                if !stage.is_mounted() {
                    stage.make_cold()?;
                }
                let sample = stage.launch(argv, &rig.unwatched)?;
                let was_warm = sample.reads.bytes < 1 << 20;
                if was_warm { Ok(sample) } else { stage.launch(argv, &rig.unwatched) }
            }
        }
    }

    fn series(&self, program: Program, strategy: Strategy, of: Figure) -> Option<Vec<f64>> {
        Some(self.samples.get(&(program, strategy))?.iter().map(of).collect())
    }

    /// The median of one strategy over that of another.
    fn ratio(&self, program: Program, [over, under]: [Strategy; 2], of: Figure) -> Option<f64> {
        Some(median(&self.series(program, over, of)?) / median(&self.series(program, under, of)?))
    }

    fn tabulate(&self, program: Program, report: &mut Report) -> Result<()> {
        for &strategy in self.strategies {
            let [seconds, bytes, requests] = [SECONDS, BYTES, REQUESTS]
                .map(|figure| self.series(program, strategy, figure).unwrap_or_default());
            let speed_up = self.ratio(program, [Strategy::None, strategy], SECONDS);
            report.row(&[
                name_of(program),
                name_of(strategy),
                format!("{:.2} ± {:.2}", median(&seconds), spread(&seconds)),
                speed_up.map(|it| format!("{it:.2}×")).unwrap_or_default(),
                format!("{:.1}", median(&bytes) / MEGABYTE),
                format!("{:.0}", median(&requests)),
            ])?;
            report.sample(json!({
                "fs": name_of(self.filesystem), "disk": name_of(self.disk),
                "program": name_of(program), "strategy": name_of(strategy),
                "seconds": seconds, "bytes": bytes, "requests": requests,
            }))?;
        }
        Ok(())
    }

    fn judge(&self, report: &mut Report) -> Result<()> {
        use Strategy::{Imported, Prefetchd, Preload, Vmtouch};
        let (speed_up, bytes) = match self.disk {
            DiskKind::Hdd => (Target::AtLeast(4.0), Target::AtMost(1.3)),
            DiskKind::Hdd2560 => (Target::AtLeast(2.1), Target::AtMost(1.3)),
            DiskKind::Cloud => (Target::AtLeast(2.6), Target::AtMost(1.0)),
            DiskKind::Ssd => (Target::AtLeast(1.45), Target::AtMost(1.0)),
            DiskKind::Own => (Target::None, Target::None),
        };
        for &strategy in self.strategies.iter().filter(|&&it| it != Strategy::None) {
            let gain = |program| self.ratio(program, [Strategy::None, strategy], SECONDS);
            let gains: Vec<_> = FIVE.into_iter().filter_map(gain).collect();
            let whole = gains.len() == FIVE.len() && self.filesystem == Filesystem::Ext4;
            let target = if whole && strategy == Prefetchd { speed_up } else { Target::None };
            if !gains.is_empty() {
                let what = format!("Speed-up, {}", name_of(strategy));
                let note = format!("geometric mean of {}", gains.len());
                report.check(&what, geometric_mean(&gains), "×", target, &note)?;
            }
        }
        for rival in [Strategy::None, Preload, Vmtouch] {
            let what = format!("Time over {}, beyond the spread", name_of(rival));
            self.check_worst(report, &what, Target::AtMost(1.0), |program| {
                let ours = self.series(program, Prefetchd, SECONDS)?;
                let theirs = self.series(program, rival, SECONDS)?;
                Some((median(&ours) - spread(&ours)) / (median(&theirs) + spread(&theirs)))
            })?;
        }
        self.check_worst(report, "Bytes read over none", bytes, |program| {
            self.ratio(program, [Prefetchd, Strategy::None], BYTES)
        })?;
        self.check_worst(report, "Time, imported over learned", Target::AtMost(1.15), |program| {
            self.ratio(program, [Imported, Prefetchd], SECONDS)
        })?;
        if self.strategies.contains(&Prefetchd) {
            let note = format!("median of {}", self.first_read_seconds.len());
            let ms = median(&self.first_read_seconds) * 1e3;
            report.check("Exec to first read", ms, " ms", Target::AtMost(1.0), &note)?;
        }
        Ok(())
    }

    fn check_worst(
        &self,
        report: &mut Report,
        what: &str,
        target: Target,
        ratio: impl Fn(Program) -> Option<f64>,
    ) -> Result<()> {
        let ratios = self.programs.iter().filter_map(|&program| Some((ratio(program)?, program)));
        let Some((worst, program)) = ratios.max_by(|a, b| a.0.total_cmp(&b.0)) else {
            return Ok(());
        };
        report.check(what, worst, "×", target, &format!("worst: {}", name_of(program)))
    }
}

type Figure = fn(&Sample) -> f64;
const SECONDS: Figure = |sample| sample.seconds;
const BYTES: Figure = |sample| sample.reads.bytes as f64;
const REQUESTS: Figure = |sample| sample.reads.requests as f64;
