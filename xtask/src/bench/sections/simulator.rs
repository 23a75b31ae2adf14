//! The simulator's times for recorded launches, against the times that the benchmark measures.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

use super::Strategy;
use super::launch::{self, Selection};
use crate::bench::cache::Filesystem;
use crate::bench::disk::DiskKind;
use crate::bench::programs::{FIVE, Program};
use crate::bench::report::{Report, Target};
use crate::bench::rig::launch::tail;
use crate::bench::rig::process::{Job, pause, wait_until};
use crate::bench::rig::stage::Stage;
use crate::bench::rig::{Rig, name_of};
use crate::bench::survey::Survey;
use crate::bench::{chosen, saved};
use crate::shell::{Run, step};

/// The simulator learns from all but the last.
const RECORDED_LAUNCHES: usize = 3;
const STRATEGIES: [Strategy; 2] = [Strategy::None, Strategy::Prefetchd];

#[derive(Deserialize)]
struct Simulation {
    results: Vec<Variant>,
}

#[derive(Deserialize)]
struct Variant {
    launches: Vec<SimulatedLaunch>,
}

#[derive(Deserialize)]
struct SimulatedLaunch {
    recorded_seconds: f64,
    cold: Prediction,
    prefetched: Prediction,
}

#[derive(Deserialize)]
struct Prediction {
    seconds: f64,
}

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let programs = rig.options.programs(&FIVE);
    let traces = record_each(rig, &programs)?;
    for disk in chosen(&rig.options.disk, &[DiskKind::Cloud]) {
        report.heading(&format!("Simulator on {}", name_of(disk)))?;
        let launches = traces.iter().map(|trace| simulate(rig, trace, disk));
        let launches = launches.collect::<Result<Vec<_>>>()?;

        let saved = saved::launches_by(&rig.cache, &rig.daemon_digest()?)?;
        let is_missing = |&program: &Program| {
            STRATEGIES.iter().any(|&it| saved.seconds(disk, program, it).is_none())
        };
        let missing: Vec<_> = programs.iter().copied().filter(is_missing).collect();
        let selection = Selection {
            filesystem: Filesystem::Ext4,
            disk,
            programs: missing,
            strategies: STRATEGIES.into(),
        };
        let fresh = if selection.programs.is_empty() {
            Default::default()
        } else {
            launch::measure(rig, &selection, report)?
        };

        let target = if disk == DiskKind::Cloud { Target::AtMost(25.0) } else { Target::None };
        for (&program, launch) in programs.iter().zip(launches) {
            let predictions = [("cold", launch.cold), ("prefetched", launch.prefetched)];
            for (strategy, (case, Prediction { seconds })) in
                STRATEGIES.into_iter().zip(predictions)
            {
                let measured =
                    fresh.seconds(program, strategy).or(saved.seconds(disk, program, strategy));
                let measured =
                    measured.with_context(|| format!("{} was not measured", name_of(program)))?;
                let note = format!(
                    "predicted {seconds:.2} s, measured {measured:.2} s; recorded {:.2} s",
                    launch.recorded_seconds
                );
                let error = (seconds / measured - 1.0).abs() * 100.0;
                report.check(
                    &format!("Error, {} {case}", name_of(program)),
                    error,
                    "%",
                    target,
                    &note,
                )?;
            }
        }
    }
    Ok(())
}

fn record_each(rig: &Rig, programs: &[Program]) -> Result<Vec<PathBuf>> {
    Survey::of(rig)?;
    let image = rig.cache.image(Filesystem::Ext4)?;
    let mut stage = Stage::new(rig, DiskKind::Own, Filesystem::Ext4, &image)?;
    let mut traces = Vec::new();
    for &program in programs {
        let trace = rig.cache.directory("traces")?.join(format!("{}.jsonl.gz", name_of(program)));
        step(format!("recording {}", trace.display()));
        stage.make_cold_for(program)?;
        stage.launch_program(program, &rig.unwatched)?;
        record(rig, &stage, program, &trace)?;
        traces.push(trace);
    }
    Ok(traces)
}

fn record(rig: &Rig, stage: &Stage, program: Program, trace: &Path) -> Result<()> {
    let [log, config] = ["record.log", "record.toml"].map(|name| rig.scratch(name));
    // Not this machine's exclusions.
    fs::write(&config, "")?;
    let mut command = Command::new(rig.daemon()?);
    command.arg("record").arg("--cgroup").arg(&rig.watched.path).arg("--config").arg(config);
    command.arg("--output").arg(trace).stderr(File::create(&log)?);
    rig.prefetchers.admit(&mut command)?;
    let mut recorder = Job::spawn(&mut command)?;
    wait_until("the recording to start", Duration::from_secs(60), || {
        ensure!(!recorder.has_ended()?, "it ended");
        Ok(fs::read_to_string(&log)?.contains("recording"))
    })
    .with_context(|| tail(&log))?;
    for _ in 0..RECORDED_LAUNCHES {
        stage.launch_program(program, &rig.watched)?;
        pause(Duration::from_millis(200))?;
    }
    recorder.terminate().with_context(|| tail(&log))
}

/// The last launch of the trace.
fn simulate(rig: &Rig, trace: &Path, disk: DiskKind) -> Result<SimulatedLaunch> {
    let mut command = Command::new(rig.daemon()?);
    command.arg("simulate").arg(trace).args(["--pages", "--json", "--disk", &name_of(disk)]);
    let simulation: Simulation = serde_json::from_str(&command.read()?)?;
    let last = simulation.results.into_iter().next().and_then(|mut it| it.launches.pop());
    last.with_context(|| format!("the simulator finds no launch in {}", trace.display()))
}
