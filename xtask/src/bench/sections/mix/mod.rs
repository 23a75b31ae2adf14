//! A machine that does many things, under one daemon that lives throughout each part.

mod crowd;
mod launcher;
mod loops;

use anyhow::Result;

use super::{Strategy, launch, overhead};
use crate::bench::chosen;
use crate::bench::disk::DiskKind;
use crate::bench::programs::FIVE;
use crate::bench::report::Report;
use crate::bench::rig::{Rig, name_of};

#[derive(clap::Args)]
pub struct Args {
    /// Parts to run [default: all]
    #[arg(value_delimiter = ',')]
    parts: Vec<Part>,
    /// Of the launcher's commands, only these
    #[arg(long, value_delimiter = ',', value_parser = launcher::COMMANDS.map(|(name, _)| name))]
    command: Vec<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    /// Fourteen commands in turn through one launcher, for five rounds
    Launcher,
    /// 100 programs that start cold within ten seconds, and 20 containers at once
    Crowd,
    /// For how long cached loops and a build keep system calls hooked
    Loops,
    /// The five cached workloads: steady, after a start, and beside a streaming reader
    Cached,
    /// Single launches, learned cold, learned warm and never seen
    Single,
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        use DiskKind::{Cloud, Hdd, Ssd};
        let disks = |usual| chosen(&rig.options.disk, usual).into_iter();
        for part in chosen(&self.parts, clap::ValueEnum::value_variants()) {
            report.attempt(&name_of(part), |report| match part {
                Part::Launcher => disks(&[Hdd, Cloud][..])
                    .try_for_each(|disk| launcher::run(rig, disk, &self.command, report)),
                Part::Crowd => disks(&[Cloud]).try_for_each(|disk| crowd::run(rig, disk, report)),
                Part::Loops => loops::run(rig, report),
                Part::Cached => overhead::cached_work(rig, report),
                Part::Single => single_launches(rig, disks(&[Hdd, Cloud, Ssd]), report),
            })?;
        }
        Ok(())
    }
}

fn single_launches(
    rig: &Rig,
    disks: impl Iterator<Item = DiskKind>,
    report: &mut Report,
) -> Result<()> {
    use Strategy::*;
    let mut usual = vec![None, Prefetchd, LearnedWarm, Unseen];
    if rig.options.baseline.is_some() {
        usual.extend([Baseline, BaselineWarm, BaselineUnseen]);
    }
    let mut lessons = launch::Lessons::default();
    for disk in disks {
        let selection = launch::Selection {
            filesystem: rig.options.filesystems()[0],
            disk,
            programs: rig.options.programs(&FIVE),
            strategies: chosen(&rig.options.strategy, &usual),
        };
        report.heading(&format!("Single launches on {}", name_of(disk)))?;
        launch::judge(rig, &selection, &mut lessons, report)?;
    }
    Ok(())
}
