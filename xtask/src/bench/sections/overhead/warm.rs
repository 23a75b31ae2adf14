//! Launches of learned programs, and a build, with everything cached.

use anyhow::Result;

use super::cached::{EACH, ON_AVERAGE};
use super::turns::{Side, States, Times, Wakefulness};
use crate::bench::disk::DiskKind;
use crate::bench::programs::FIVE_AND_BUILD;
use crate::bench::report::Report;
use crate::bench::rig::{Rig, name_of};
use crate::bench::sections::cold_stage;
use crate::bench::survey::Survey;

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    Survey::of(rig)?;
    let programs = rig.options.programs(&FIVE_AND_BUILD);
    let mut stage = cold_stage(rig, DiskKind::Own)?;
    stage.mount_snaps()?;
    let launch_each = || -> Result<Vec<(String, f64)>> {
        let launch = |&it| Ok((name_of(it), stage.start_program(it, &rig.watched)?.finish()?));
        programs.iter().map(launch).collect()
    };
    launch_each()?;
    let lessons = rig.options.learning_launches();
    let mut states = States::default().teach(rig, "", lessons, || launch_each().map(drop))?;

    let mut restarted = Times::default();
    let mut steady = Times::default();
    let mut wakefulness = Wakefulness::default();
    for side in Side::turns(rig, 12) {
        states.take_turn(rig, side, "", |daemon| {
            restarted.add(side, launch_each()?);
            steady.add(side, wakefulness.during(side, daemon, launch_each)?);
            Ok(())
        })?;
    }
    let names: Vec<_> = programs.iter().copied().map(name_of).collect();
    for (case, times) in [("Warm after a restart", restarted), ("Warm", steady)] {
        times.report_each(report, case, EACH)?;
        times.report_mean(report, case, &names, ON_AVERAGE)?;
    }
    wakefulness.report(report, "Warm")
}
