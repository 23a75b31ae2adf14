//! Cached work, while loaders and a database all start cold.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::postgres::Postgres;
use super::weights;
use crate::bench::report::{Report, Target};
use crate::bench::rig::Rig;
use crate::bench::rig::daemon::NO_ANTICIPATION;
use crate::bench::sections::overhead::cached::{CachedWork, FIVE_TASKS, Task};
use crate::bench::sections::overhead::turns::{Side, Times, Wakefulness};
use crate::bench::workload::Workload;

/// Long enough for the unaided loads, so that every side's turn holds the same work.
const TURN: Duration = Duration::from_secs(45);

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let postgres = Postgres::new(rig)?;
    let mut database = postgres.volume()?;
    let mut loads = weights::one_of_each(rig)?;
    let work = CachedWork::set_up(rig)?;
    let cgroup = rig.watched.child("loaders")?;
    let mut run_beside = |meanwhile: &mut dyn FnMut() -> Result<()>| {
        database.make_cold()?;
        loads.iter_mut().try_for_each(|(volume, _)| volume.make_cold())?;
        let start = |(_, loader): &(_, _)| Workload::Load(Clone::clone(loader)).start(rig, &cgroup);
        let loaders = loads.iter().map(start).collect::<Result<Vec<_>>>()?;
        postgres.start()?;
        let outcome = postgres.start_look_ups().and_then(|mut look_ups| {
            meanwhile()?;
            look_ups.wait(Duration::from_secs(300))
        });
        postgres.stop().and(outcome)?;
        loaders.into_iter().try_for_each(|loader| loader.finish().map(drop))
    };
    let lessons = rig.options.learning_launches();
    let mut states =
        work.states.clone().teach(rig, NO_ANTICIPATION, lessons, || run_beside(&mut || Ok(())))?;

    let (mut times, mut wakefulness) = (Times::default(), Wakefulness::default());
    for side in Side::turns(rig, 3) {
        states.take_turn(rig, side, NO_ANTICIPATION, |daemon| {
            work.run(&FIVE_TASKS)?;
            wakefulness.during(side, daemon, || {
                run_beside(&mut || {
                    let start = Instant::now();
                    while start.elapsed() < TURN {
                        times.add(side, work.run(&FIVE_TASKS)?);
                    }
                    Ok(())
                })
            })
        })?;
    }
    let case = "Beside four loaders and a database";
    times.report_each(report, case, Target::None)?;
    times.report_mean(report, case, &FIVE_TASKS.map(Task::name), Target::AtMost(3.0))?;
    wakefulness.report(report, case)
}
