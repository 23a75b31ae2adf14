//! Cold launches under each strategy, interleaved.

mod contest;
mod exact;
mod full_cache;
mod scores;
mod targets;
mod timeline;

use anyhow::Result;

use self::contest::Contest;
pub use self::contest::Lessons;
pub use self::scores::Scores;
use super::Strategy;
use crate::bench::cache::Filesystem;
use crate::bench::chosen;
use crate::bench::disk::DiskKind;
use crate::bench::programs::{ALL, FIVE, FIVE_AND_BUILD, Program};
use crate::bench::report::Report;
use crate::bench::rig::{Rig, name_of};

#[derive(clap::Args, Default)]
pub struct Args {
    /// Follow one launch of each program and strategy: disk busy, program stalled, program computing
    #[arg(long)]
    timeline: bool,
}

/// What one contest holds.
pub struct Selection {
    pub filesystem: Filesystem,
    pub disk: DiskKind,
    pub programs: Vec<Program>,
    pub strategies: Vec<Strategy>,
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        use DiskKind::*;
        let options = &rig.options;
        let usual = &[Hdd, Hdd2560, Cloud, Ssd, Lazy, Share, Own][..];
        let disks = chosen(&options.disk, options.scaled(usual, &[Hdd, Cloud, Ssd]));
        for filesystem in options.filesystems() {
            let mut lessons = Lessons::default();
            for &disk in &disks {
                let programs = options.programs(&usual_programs(disk));
                let selection =
                    Selection { filesystem, disk, programs, strategies: self.strategies(rig) };
                let title = format!("{} on {}", name_of(filesystem), name_of(disk));
                report.heading(&title)?;
                report.attempt(&title, |report| {
                    if self.timeline {
                        return Contest::new(rig, &selection, &mut lessons)?.follow(report);
                    }
                    judge(rig, &selection, &mut lessons, report)
                })?;
            }
        }
        Ok(())
    }

    fn strategies(&self, rig: &Rig) -> Vec<Strategy> {
        use Strategy::*;
        let options = &rig.options;
        let mut usual = match (self.timeline, options.quick) {
            (true, _) => vec![Prefetchd],
            (false, true) => vec![None, Prefetchd],
            (false, false) => {
                vec![None, Prefetchd, Unseen, Evicted, EvictedNone, Preload, Vmtouch, Warm]
            }
        };
        usual.extend(options.baseline.as_ref().map(|_| Baseline));
        let mut strategies = chosen(&options.strategy, &usual);
        strategies.sort();
        strategies.dedup();
        strategies
    }
}

/// Holds one contest, and its figures against their targets.
pub fn judge(
    rig: &Rig,
    selection: &Selection,
    lessons: &mut Lessons,
    report: &mut Report,
) -> Result<()> {
    targets::judge(selection, &Contest::new(rig, selection, lessons)?.hold(report)?, report)
}

/// Holds one contest for another section, which has targets of its own.
pub fn measure(rig: &Rig, selection: &Selection, report: &mut Report) -> Result<Scores> {
    Contest::new(rig, selection, &mut Lessons::default())?.hold(report)
}

/// Those that have a target on this disk, and the build.
fn usual_programs(disk: DiskKind) -> Vec<Program> {
    match disk {
        DiskKind::Cloud => ALL.to_vec(),
        DiskKind::Hdd => ALL.into_iter().filter(|&it| it != Program::Snap).collect(),
        DiskKind::Ssd => [&FIVE_AND_BUILD[..], &[Program::Firefox]].concat(),
        DiskKind::Hdd2560 | DiskKind::Own => FIVE_AND_BUILD.to_vec(),
        DiskKind::CloudFast | DiskKind::Lazy => FIVE.to_vec(),
        DiskKind::Share => vec![Program::Python],
    }
}
