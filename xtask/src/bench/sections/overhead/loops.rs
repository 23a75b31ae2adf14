//! Tight loops of system calls, in processes that were running before the daemon was.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::turns::{Side, States, Wakefulness};
use crate::bench::report::{Pairs, Report, Target, change_percent};
use crate::bench::rig::Rig;
use crate::bench::rig::daemon::Build;
use crate::bench::workload::{Workload, numbered};

const TURNS: u64 = 100_000;

struct Loop {
    name: &'static str,
    workload: Workload,
    turns: u64,
}

pub fn run(rig: &Rig, report: &mut Report, directory: &Path) -> Result<()> {
    let opens = |files| Workload::Opens {
        directory: directory.into(),
        files,
        opens: TURNS,
        per_second: None,
    };
    let reads = Workload::CachedReads { file: numbered(directory, 0), reads: TURNS * 4 };
    let loops = [
        Loop { name: "Open and close, one file", workload: opens(1), turns: TURNS },
        Loop { name: "Open and close, 1000 files", workload: opens(1000), turns: TURNS },
        Loop { name: "Cached read", workload: reads, turns: TURNS * 4 },
        Loop {
            name: "getppid",
            workload: Workload::SystemCalls { calls: TURNS * 10 },
            turns: TURNS * 10,
        },
    ];
    loops.iter().try_for_each(|it| it.workload.time(rig, &rig.unwatched).map(drop))?;

    let mut microseconds = BTreeMap::<_, Vec<f64>>::new();
    let mut wakefulness = Wakefulness::default();
    for side in Side::turns(rig, 12) {
        // An exec that the daemon saw would be a new program to learn, and would wake it.
        let held = loops.iter().map(|it| it.workload.hold(rig, &rig.watched));
        let held = held.collect::<Result<Vec<_>>>()?;
        States::default().take_turn(rig, side, "", |daemon| {
            daemon.map(|it| it.await_sleep(Duration::from_secs(10))).transpose()?;
            wakefulness.during(side, daemon, || {
                for (Loop { name, turns, .. }, process) in loops.iter().zip(held) {
                    let each = process.resume()?.finish()? * 1e6 / *turns as f64;
                    microseconds.entry((*name, side)).or_default().push(each);
                }
                Ok(())
            })
        })?;
    }

    for Loop { name, .. } in loops {
        let pairs = |side| -> Pairs {
            let without = &microseconds[&(name, Side::Without)];
            without.iter().zip(&microseconds[&(name, side)]).map(|(&off, &on)| [off, on]).collect()
        };
        let control = change_percent(&pairs(Side::Control));
        let noise = Target::AtMost(control.median.abs() + control.error);
        report.slowdown(name, &pairs(Side::With(Build::Current)), " µs", noise)?;
        report.slowdown("The same, control", &pairs(Side::Control), " µs", Target::None)?;
        if rig.options.builds().contains(&Build::Baseline) {
            let baseline = pairs(Side::With(Build::Baseline));
            report.slowdown("The same, baseline", &baseline, " µs", Target::None)?;
        }
    }
    wakefulness.report(report, "Loops")
}
