//! Launches of learned programs, and a build, with everything cached.

use anyhow::Result;

use super::cached::{EACH, ON_AVERAGE};
use super::turns::{Side, States, Times, Wakefulness, fastest_third};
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

    let mut restarted = Times::new(fastest_third);
    let mut steady = Times::new(fastest_third);
    let mut wakefulness = Wakefulness::default();
    for side in Side::turns(rig, 12) {
        states.take_turn(rig, side, "", |daemon| {
            let first = launch_each()?;
            restarted.add(side, first.clone());
            // Without a daemon, a first launch is like any other.
            let again = daemon.map(|_| wakefulness.during(side, daemon, launch_each));
            steady.add(side, again.transpose()?.unwrap_or(first));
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
