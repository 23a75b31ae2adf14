//! Launches that are read before they start, beside preload on the same work.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::{MEGABYTE, Strategy, cold_stage, learn};
use crate::bench::chosen;
use crate::bench::disk::DiskKind;
use crate::bench::programs::{FIVE, Program};
use crate::bench::report::{Pairs, Report, Target, both_ways, median};
use crate::bench::rig::daemon::{Daemon, Learned, NO_ANTICIPATION};
use crate::bench::rig::preload::Preload;
use crate::bench::rig::process::pause;
use crate::bench::rig::stage::Stage;
use crate::bench::rig::{Rig, name_of};
use crate::bench::survey::Survey;
use crate::shell::step;

const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// A prefetcher that has not begun by then is not waited for.
const START_LIMIT: Duration = Duration::from_secs(12);
/// One that has read nothing for this long has finished.
const QUIET: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// Parts to run [default: all]
    #[arg(value_delimiter = ',')]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// Launches after an eviction and some idle time
    Refill,
    /// A launch in the middle of anticipation
    Interrupt,
    /// A scripted day, with room for half of the programs
    Day,
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        let options = &rig.options;
        let survey = Survey::of(rig)?;
        let strategies = chosen(&options.strategy, &[Strategy::Prefetchd, Strategy::Preload]);
        ensure!(
            strategies.iter().all(|it| matches!(it, Strategy::Prefetchd | Strategy::Preload)),
            "only prefetchd and preload anticipate"
        );
        let usual = options.scaled(&[DiskKind::Hdd, DiskKind::Cloud][..], &[DiskKind::Cloud]);
        for disk in chosen(&options.disk, usual) {
            report.heading(&format!("Anticipation on {}", name_of(disk)))?;
            let mut scene = Scene {
                rig,
                survey: &survey,
                stage: cold_stage(rig, disk)?,
                programs: options.programs(&FIVE),
                learned: None,
            };
            for part in chosen(&self.parts, clap::ValueEnum::value_variants()) {
                report.attempt(&name_of(part), |report| match part {
                    Part::Refill => strategies.iter().try_for_each(|&it| scene.refill(it, report)),
                    Part::Interrupt => scene.interrupt(report),
                    Part::Day => scene.day(&strategies, report),
                })?;
            }
        }
        Ok(())
    }
}

struct Scene<'a> {
    rig: &'a Rig,
    survey: &'a Survey,
    stage: Stage<'a>,
    programs: Vec<Program>,
    learned: Option<Learned>,
}

/// Whichever of the two is running.
type Prefetchers = (Option<Daemon>, Option<Preload>);

impl Scene<'_> {
    fn launch(&self, program: Program) -> Result<f64> {
        self.stage.start_program(program, &self.rig.watched)?.finish()
    }

    /// Call it while no prefetcher runs.
    fn warm_seconds(&self) -> Result<BTreeMap<Program, f64>> {
        let time = |&program| {
            let times = (0..4).map(|_| self.launch(program)).collect::<Result<Vec<_>>>()?;
            Ok((program, median(&times[1..])))
        };
        self.programs.iter().map(time).collect()
    }

    fn learn_once(&mut self) -> Result<()> {
        if self.learned.is_none() {
            step("learning");
            self.learned = Some(learn(self.rig, &mut self.stage, &self.programs, "")?);
        }
        Ok(())
    }

    fn start(&mut self, strategy: Strategy, room_bytes: Option<u64>) -> Result<Prefetchers> {
        if strategy == Strategy::Preload {
            let memory = nix::sys::sysinfo::sysinfo()?.ram_total();
            let percent = room_bytes.map_or(50, |room| (room * 100).div_ceil(memory));
            return Ok((
                None,
                Some(Preload::start(self.rig, &self.survey.preload_state(), percent)?),
            ));
        }
        self.learn_once()?;
        let budget = |room: u64| format!("[anticipate]\nbudget = \"{} MiB\"\n", room >> 20);
        let settings = room_bytes.map(budget).unwrap_or_default();
        Ok((Some(Daemon::start(self.rig, &settings, self.learned.as_ref())?), None))
    }

    fn refill(&mut self, strategy: Strategy, report: &mut Report) -> Result<()> {
        let mut samples = BTreeMap::<_, (Pairs, Vec<f64>)>::new();
        let (mut order, mut idle) = (self.programs.clone(), Vec::new());
        for _ in 0..self.rig.options.rounds(if strategy == Strategy::Prefetchd { 9 } else { 2 }) {
            let running = self.start(strategy, None)?;
            idle.push(evict_and_idle(&mut self.stage)?);
            let mut refilled = Vec::new();
            for &program in &order {
                let before = self.stage.disk.reads()?;
                let seconds = self.launch(program)?;
                refilled.push((program, seconds, self.stage.disk.reads()?.since(before)));
            }
            drop(running);
            for (program, seconds, reads) in refilled {
                let (pairs, requests) = samples.entry(program).or_default();
                pairs.push([self.launch(program)?, seconds]);
                requests.push(reads.requests as f64);
            }
            order.rotate_left(1);
        }
        for (program, (pairs, requests)) in samples {
            let what = format!("{} over warm, {}", name_of(program), name_of(strategy));
            report.slowdown(&what, &pairs, " s", ours(strategy, Target::AtMost(15.0)))?;
            report.check("Its requests to the disk", median(&requests), "", Target::None, "")?;
        }
        let what = format!("Idle time, {}", name_of(strategy));
        report.check(&what, median(&idle), " s", Target::None, "")
    }

    fn interrupt(&mut self, report: &mut Report) -> Result<()> {
        self.learn_once()?;
        let mut pairs = Pairs::new();
        for round in 0..self.rig.options.rounds(5) {
            let program = self.programs[round % self.programs.len()];
            pairs.push(both_ways(round, |anticipating| {
                let settings = if anticipating { "" } else { NO_ANTICIPATION };
                let _daemon = Daemon::start(self.rig, settings, self.learned.as_ref())?;
                self.stage.make_cold()?;
                if anticipating {
                    ensure!(self.stage.disk.await_read(IDLE_LIMIT)?, "nothing was anticipated");
                    pause(Duration::from_millis(200))?;
                }
                self.launch(program)
            })?);
        }
        report.slowdown("A launch during anticipation", &pairs, " s", Target::AtMost(5.0))
    }

    fn day(&mut self, strategies: &[Strategy], report: &mut Report) -> Result<()> {
        // Without a prefetcher nothing carries over between sittings, so one of each kind will do.
        let today = script(&self.programs, self.rig.options.scaled(6, 2), 1);
        let mut cold_seconds = BTreeMap::new();
        for sitting in &today {
            if !cold_seconds.contains_key(sitting) {
                self.stage.make_cold()?;
                cold_seconds.insert(sitting, self.sit(sitting)?);
            }
        }
        self.stage.make_cold()?;
        let before = self.stage.disk.reads()?;
        self.sit(&self.programs)?;
        let room_bytes = self.stage.disk.reads()?.since(before).bytes / 2;
        let warm_seconds = self.warm_seconds()?;
        let warm: f64 = today.iter().flatten().map(|program| warm_seconds[program]).sum();
        let cold_wait = today.iter().map(|sitting| cold_seconds[sitting]).sum::<f64>() - warm;

        for &strategy in strategies {
            let (daemon, _preload) = self.start(strategy, Some(room_bytes))?;
            for sitting in script(&self.programs, self.rig.options.scaled(10, 4), 0) {
                self.sit(&sitting)?;
            }
            let counters = || -> Result<Option<[f64; 2]>> {
                let Some(daemon) = &daemon else { return Ok(None) };
                daemon.digest()?;
                Ok(Some([
                    daemon.figure("anticipated_bytes")?,
                    daemon.figure("anticipated_used_bytes")?,
                ]))
            };
            let morning = counters()?;
            let mut wait = -warm;
            for sitting in &today {
                evict_and_idle(&mut self.stage)?;
                wait += self.sit(sitting)?;
            }
            let what = format!("Cold wait removed in a day, {}", name_of(strategy));
            let room = room_bytes as f64 / MEGABYTE;
            let note = format!("{wait:.1} s left of {cold_wait:.1} s; room for {room:.0} MB");
            let removed = (1.0 - wait / cold_wait) * 100.0;
            report.check(&what, removed, "%", ours(strategy, Target::AtLeast(85.0)), &note)?;
            if let (Some(morning), Some(evening)) = (morning, counters()?) {
                let [read, used] = [0, 1].map(|index| evening[index] - morning[index]);
                let note = format!("of {:.0} MB", read / MEGABYTE);
                let share = used / read * 100.0;
                report.check("Anticipated bytes used", share, "%", Target::AtLeast(80.0), &note)?;
            }
        }
        Ok(())
    }

    /// Launches the programs with a second's thought after each, and returns the sum of their times.
    fn sit(&self, programs: &[Program]) -> Result<f64> {
        let launch = |&program| {
            let seconds = self.launch(program)?;
            pause(Duration::from_secs(1)).map(|()| seconds)
        };
        programs.iter().map(launch).sum()
    }
}

/// Empties the cache, and idles until the prefetcher has done what it will. Returns the seconds.
pub fn evict_and_idle(stage: &mut Stage) -> Result<f64> {
    stage.make_cold()?;
    let start = std::time::Instant::now();
    if stage.disk.await_read(START_LIMIT)? {
        stage.disk.settle(QUIET, IDLE_LIMIT.saturating_sub(start.elapsed()))?;
    }
    Ok(start.elapsed().as_secs_f64())
}

/// Targets are for prefetchd alone.
fn ours(strategy: Strategy, target: Target) -> Target {
    if strategy == Strategy::Prefetchd { target } else { Target::None }
}

/// A day as sittings, between which the cache is lost. By habit they alternate between the first
/// and the second half of the programs. Every fifth ends in a surprise from the other half.
fn script(programs: &[Program], sittings: usize, seed: u64) -> Vec<Vec<Program>> {
    let mut random = fastrand::Rng::with_seed(seed);
    let halves: [_; 2] = programs.split_at(programs.len().div_ceil(2)).into();
    let sitting = |number: usize| {
        let mut launches = halves[number % 2].to_vec();
        if number % 5 == 3 {
            launches.extend(random.choice(halves[(number + 1) % 2]));
        }
        launches
    };
    (0..sittings).map(sitting).collect()
}
