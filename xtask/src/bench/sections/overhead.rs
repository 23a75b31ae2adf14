//! What the daemon costs when it has nothing to give. "Off" means not running, probes and all.

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::{MEGABYTE, cold_stage};
use crate::bench::cache::MANY_FILES;
use crate::bench::chosen;
use crate::bench::disk::DiskKind;
use crate::bench::programs::{ALL, Program};
use crate::bench::report::{Pairs, Report, Target, both_ways, geometric_mean};
use crate::bench::rig::daemon::{Daemon, Learned};
use crate::bench::rig::mount::Mount;
use crate::bench::rig::process::{pause, wait_until};
use crate::bench::rig::stage::Stage;
use crate::bench::rig::{Rig, name_of};
use crate::bench::survey::Survey;
use crate::bench::workload::{Workload, numbered};

#[derive(clap::Args)]
pub struct Args {
    /// Parts to run [default: all]
    #[arg(value_delimiter = ',')]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    /// Warm launches and a warm build
    Warm,
    /// Memory with the programs learned, then wake-ups and writes
    Idle,
    /// Loops of system calls
    Loops,
    /// 200,000 opens a second, and more than the daemon can take
    Flood,
    /// Memory and time for each event, as the files grow in number
    Scale,
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        report.heading("Overhead")?;
        for part in chosen(&self.parts, clap::ValueEnum::value_variants()) {
            report.attempt(&name_of(part), |report| match part {
                Part::Warm => warm(rig, report),
                Part::Idle => idle(rig, report),
                Part::Loops => loops(rig, report, many_files(rig)?.path()),
                Part::Flood => flood(rig, report, many_files(rig)?.path()),
                Part::Scale => scale(rig, report, many_files(rig)?.path()),
            })?;
        }
        Ok(())
    }
}

/// A stage on which the programs have been learned, and are cached.
fn rehearse<'a>(rig: &'a Rig, programs: &[Program]) -> Result<(Stage<'a>, Daemon)> {
    Survey::of(rig)?;
    let stage = cold_stage(rig, DiskKind::Own)?;
    let daemon = Daemon::start(rig, "", None)?;
    for _ in 0..rig.options.learning_launches() {
        for program in programs {
            stage.launch(program.argv(), &rig.watched)?;
            daemon.digest()?;
        }
    }
    Ok((stage, daemon))
}

fn warm(rig: &Rig, report: &mut Report) -> Result<()> {
    let programs = rig.options.programs(&ALL);
    let (stage, daemon) = rehearse(rig, &programs)?;
    let mut learned: Learned = daemon.stop()?;
    let mut times = vec![Pairs::new(); programs.len()];
    for round in 0..rig.options.rounds(12) {
        let [off, on] = both_ways(round, |on| {
            let daemon = on.then(|| Daemon::start(rig, "", Some(&learned))).transpose()?;
            let launch = |program: &Program| stage.start(program.argv(), &rig.watched)?.finish();
            let seconds = programs.iter().map(launch).collect::<Result<Vec<_>>>()?;
            if let Some(daemon) = daemon {
                learned = daemon.stop()?;
            }
            Ok(seconds)
        })?;
        times.iter_mut().zip(off.into_iter().zip(on)).for_each(|(it, pair)| it.push(pair.into()));
    }
    for (&program, pairs) in programs.iter().zip(&times) {
        report.slowdown(&format!("Warm {}", name_of(program)), pairs, " s", Target::AtMost(2.0))?;
    }
    let mean = |round: usize, side: usize| {
        geometric_mean(&times.iter().map(|pairs| pairs[round][side]).collect::<Vec<_>>())
    };
    let all = (0..times[0].len()).map(|round| [mean(round, 0), mean(round, 1)]).collect();
    report.slowdown("Warm, geometric mean", &all, " s", Target::AtMost(2.0))
}

fn idle(rig: &Rig, report: &mut Report) -> Result<()> {
    let (_stage, daemon) = rehearse(rig, &rig.options.programs(&ALL))?;
    let note = format!("{} files", daemon.figure("files")?);
    let memory = daemon.memory_bytes()? / MEGABYTE;
    report.check("Memory, programs learned", memory, " MB", Target::AtMost(25.0), &note)?;

    // Long enough for the last launch to be over.
    pause(Duration::from_secs(rig.options.scaled(10, 2)))?;
    let seconds = rig.options.scaled(30, 5);
    let (wakeups, start) = (daemon.wakeups()?, SystemTime::now());
    pause(Duration::from_secs(seconds))?;
    let rate = (daemon.wakeups()? - wakeups).max(0.0) / seconds as f64;
    let note = format!("over {seconds} s");
    report.check("Idle wake-ups", rate, "/s", Target::AtMost(1.0), &note)?;
    let written = daemon.files_written_since(start)?;
    report.check("Idle writes", written, " files", Target::AtMost(0.0), &note)
}

/// The probes ignore tmpfs, so the loops need a filesystem on a device.
fn many_files(rig: &Rig) -> Result<Mount> {
    Mount::image(&rig.cache.many_files(MANY_FILES)?, &rig.cache.directory("mnt")?)
}

fn opens(directory: &Path, files: u64, opens: u64, per_second: Option<f64>) -> Workload {
    Workload::Opens { directory: directory.to_owned(), files, opens, per_second }
}

fn loops(rig: &Rig, report: &mut Report, directory: &Path) -> Result<()> {
    const TURNS: u64 = 200_000;
    let reads = Workload::CachedReads { file: numbered(directory, 0), reads: TURNS * 2 };
    let loops = [
        ("Open and close, one file", opens(directory, 1, TURNS, None), TURNS, Target::AtMost(15.0)),
        (
            "Open and close, 1000 files",
            opens(directory, 1000, TURNS, None),
            TURNS,
            Target::AtMost(15.0),
        ),
        ("Cached read", reads, TURNS * 2, Target::AtMost(10.0)),
        ("getppid", Workload::SystemCalls { calls: TURNS * 5 }, TURNS * 5, Target::None),
    ];
    let pass = || -> Result<Vec<f64>> {
        let microseconds = |(_, work, turns, _): &(_, Workload, u64, _)| {
            Ok(work.time(rig, &rig.watched)? * 1e6 / *turns as f64)
        };
        loops.iter().map(microseconds).collect()
    };
    pass()?;
    let mut rounds = Vec::new();
    for round in 0..rig.options.rounds(7) {
        rounds.push(both_ways(round, |on| {
            let daemon = on.then(|| Daemon::start(rig, "", None)).transpose()?;
            let times = pass()?;
            daemon.as_ref().map(Daemon::status).transpose()?;
            Ok(times)
        })?);
    }
    for (index, (what, _, _, target)) in loops.iter().enumerate() {
        let pairs = rounds.iter().map(|[off, on]| [off[index], on[index]]).collect();
        report.slowdown(what, &pairs, " µs", *target)?;
    }
    Ok(())
}

/// Runs workloads at once, waits for the daemon to catch up, and returns the slowest one's seconds.
fn feed(rig: &Rig, daemon: &Daemon, works: &[&Workload]) -> Result<f64> {
    let running = works.iter().map(|work| work.start(rig, &rig.watched));
    let mut seconds = 0f64;
    for work in running.collect::<Result<Vec<_>>>()? {
        seconds = seconds.max(work.finish()?);
    }
    let mut events = -1.0;
    wait_until("the daemon to catch up", Duration::from_secs(60), || {
        daemon.digest()?;
        Ok(std::mem::replace(&mut events, daemon.figure("events")?) == events)
    })?;
    Ok(seconds)
}

fn flood(rig: &Rig, report: &mut Report, directory: &Path) -> Result<()> {
    const RATE: u64 = 200_000;
    // More files than the probes remember as repeats.
    let (files, count) = (10_000, RATE * rig.options.scaled(5, 1));
    opens(directory, files, files, None).time(rig, &rig.unwatched)?;
    let daemon = Daemon::start(rig, "", None)?;
    // One process cannot keep the rate on a slow core.
    let half = opens(directory, files, count / 2, Some(RATE as f64 / 2.0));
    let steady = [&half, &half];
    let (mut events, mut dropped) = (0.0, 0.0);
    let mut account = |report: &mut Report, what: &str, seconds: f64, target| {
        let now = (daemon.figure("events")?, daemon.figure("dropped_events")?);
        let note = format!("{:.0} opens/s; {} events", count as f64 / seconds, now.0 - events);
        let lost = now.1 - dropped;
        (events, dropped) = now;
        report.check(what, lost, "", target, &note)
    };

    let seconds = feed(rig, &daemon, &steady)?;
    let reached = count as f64 / seconds / RATE as f64 * 100.0;
    report.check(
        "Share of 200,000 opens a second reached",
        reached,
        "%",
        Target::AtLeast(98.0),
        "",
    )?;
    account(report, "Dropped at that rate", seconds, Target::AtMost(0.0))?;

    // A daemon that gets no time is past its capacity on any machine.
    rig.prefetchers.freeze(true)?;
    let seconds = opens(directory, files, count, None).time(rig, &rig.watched);
    rig.prefetchers.freeze(false)?;
    feed(rig, &daemon, &[])?;
    account(report, "Drops counted, daemon held still", seconds?, Target::AtLeast(1.0))?;

    let seconds = feed(rig, &daemon, &steady)?;
    account(report, "Dropped afterwards", seconds, Target::AtMost(0.0))
}

fn scale(rig: &Rig, report: &mut Report, directory: &Path) -> Result<()> {
    let sizes = rig.options.scaled(&[10_000, 100_000, MANY_FILES][..], &[10_000, 100_000]);
    let mut costs = Vec::new();
    for &files in sizes {
        opens(directory, files, files, None).time(rig, &rig.unwatched)?;
        let daemon = Daemon::start(rig, "", None)?;
        let before = daemon.cpu_seconds()?;
        // Each file is new to the daemon and opened once, whatever their number.
        feed(rig, &daemon, &[&opens(directory, files, files, Some(100_000.0))])?;
        let events = daemon.figure("events")?;
        let cost = (daemon.cpu_seconds()? - before) * 1e6 / events;
        costs.push(cost);
        let note = format!("{events} events, {} dropped", daemon.figure("dropped_events")?);
        report.check(&format!("CPU per event, {files} files"), cost, " µs", Target::None, &note)?;
        let target = if files == 100_000 { Target::AtMost(64.0) } else { Target::None };
        let note = format!("{} files known", daemon.figure("files")?);
        let memory = daemon.memory_bytes()? / MEGABYTE;
        report.check(&format!("Memory, {files} files"), memory, " MB", target, &note)?;
    }
    let growth = costs[costs.len() - 1] / costs[0];
    report.check("CPU per event, most files over fewest", growth, "×", Target::AtMost(1.5), "")
}
