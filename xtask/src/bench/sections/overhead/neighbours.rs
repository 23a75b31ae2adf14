//! Cached work beside something that gives the daemon a reason to wake.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::cached::{CachedWork, FIVE_TASKS, ON_AVERAGE, Task};
use super::turns::{Side, Times, Wakefulness};
use crate::bench::chosen;
use crate::bench::disk::DiskKind;
use crate::bench::programs::Program;
use crate::bench::report::{Report, Target};
use crate::bench::rig::daemon::NO_ANTICIPATION;
use crate::bench::rig::stage::Stage;
use crate::bench::rig::{Rig, name_of, page_cache};
use crate::bench::sections::cold_stage;
use crate::bench::survey::Survey;
use crate::bench::tree::LINUX;
use crate::bench::workload::Workload;

const SLOWER_BY: Target = Target::AtMost(3.0);

/// A turn is one period: a cold launch, and the tasks over and over until the next is due.
pub fn cold_launches(rig: &Rig, work: &CachedWork, report: &mut Report) -> Result<()> {
    Survey::of(rig)?;
    let period = Duration::from_secs(rig.options.scaled(30, 6));
    let program = chosen(&rig.options.program, &[Program::Python])[0];
    let mut stage = cold_stage(rig, chosen(&rig.options.disk, &[DiskKind::Cloud])[0])?;
    let cgroup = rig.watched.child("neighbour")?;
    let lessons = rig.options.learning_launches();
    let mut states = work.states.clone().teach(rig, NO_ANTICIPATION, lessons, || {
        stage.make_cold_for(program)?;
        stage.launch_program(program, &cgroup).map(drop)
    })?;

    let mut times = Times::default();
    let mut wakefulness = Wakefulness::default();
    for side in Side::turns(rig, 3) {
        stage.make_cold_for(program)?;
        states.take_turn(rig, side, NO_ANTICIPATION, |daemon| {
            work.run(&FIVE_TASKS)?;
            wakefulness.during(side, daemon, || {
                let start = Instant::now();
                let launch = stage.start_program(program, &cgroup)?;
                while start.elapsed() < period {
                    times.add(side, work.run(&FIVE_TASKS)?);
                }
                launch.finish()
            })
        })?;
    }
    let case = format!("Beside a cold {} every {} s", name_of(program), period.as_secs());
    times.report_each(report, &case, Target::None)?;
    times.report_mean(report, &case, &FIVE_TASKS.map(Task::name), SLOWER_BY)?;
    wakefulness.report(report, &case)
}

pub fn stream(rig: &Rig, work: &CachedWork, report: &mut Report) -> Result<()> {
    let mut stage = cold_stage(rig, chosen(&rig.options.disk, &[DiskKind::Own])[0])?;
    let cgroup = rig.watched.child("stream")?;
    let reader = Workload::read_files(rig, &files_to_stream(rig, &stage)?)?;
    let mut own_times = Times::default();
    let mut bystanders = Times::default();
    let mut wakefulness = Wakefulness::default();
    for side in Side::turns(rig, 6) {
        stage.make_cold()?;
        // The files must be new to each daemon, so what one learns is dropped.
        work.states.clone().take_turn(rig, side, NO_ANTICIPATION, |daemon| {
            work.run(&FIVE_TASKS)?;
            wakefulness.during(side, daemon, || {
                let mut reader = reader.start(rig, &cgroup)?;
                while !reader.has_ended()? {
                    bystanders.add(side, work.run(&FIVE_TASKS)?);
                }
                own_times.add(side, [("the reader".into(), reader.finish()?)]);
                Ok(())
            })
        })?;
    }
    let case = "Streaming new files";
    own_times.report_each(report, case, SLOWER_BY)?;
    wakefulness.report(report, case)?;
    let case = "Beside the stream";
    bystanders.report_each(report, case, Target::None)?;
    bystanders.report_mean(report, case, &FIVE_TASKS.map(Task::name), ON_AVERAGE)
}

/// Files of the kernel's tree in no order, enough to keep this disk reading for a while.
fn files_to_stream(rig: &Rig, stage: &Stage) -> Result<Vec<PathBuf>> {
    const TRIAL_FILES: usize = 500;
    let tree = rig.cache.tree()?;
    let mut files = Vec::new();
    for file in page_cache::files_below(&tree.join(LINUX))? {
        if !file.starts_with(tree.join(LINUX).join(".git")) {
            files.push(stage.root.join(file.strip_prefix(&tree)?));
        }
    }
    fastrand::Rng::with_seed(0).shuffle(&mut files);
    let trial_seconds =
        Workload::read_files(rig, &files[..TRIAL_FILES])?.time(rig, &rig.unwatched)?;
    files.truncate((TRIAL_FILES as f64 / trial_seconds * rig.options.scaled(15.0, 3.0)) as usize);
    Ok(files)
}
