//! What the daemon costs when it has nothing to give. "Without" means not running, probes and all.

pub mod cached;
mod flood;
mod idle;
mod loops;
mod neighbours;
mod sequence;
pub mod turns;
mod warm;

use anyhow::Result;

use self::cached::CachedWork;
use crate::bench::cache::MANY_FILES;
use crate::bench::chosen;
use crate::bench::report::Report;
use crate::bench::rig::mount::Mount;
use crate::bench::rig::{Rig, name_of};

#[derive(clap::Args)]
pub struct Args {
    /// Parts to run [default: all]
    #[arg(value_delimiter = ',')]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Part {
    /// Five cached workloads and a large write, beside a daemon that has settled
    Steady,
    /// The same, in the ten seconds after the daemon's start
    Restart,
    /// The five workloads, while another program launches cold every 30 s
    Neighbour,
    /// A process that reads new files from disk, and the five workloads beside it
    Stream,
    /// Warm launches and a warm build
    Warm,
    /// Loops of system calls, while the probes sleep
    Loops,
    /// A long-running program that opens a learned sequence of cold files
    Sequence,
    /// Memory at the start and with the programs learned, then wake-ups and writes
    Idle,
    /// 200,000 opens a second, and more than the daemon can take
    Flood,
    /// Memory and time for each event, as the files grow in number
    Scale,
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        report.heading("Overhead")?;
        let mut work = None;
        for part in chosen(&self.parts, clap::ValueEnum::value_variants()) {
            if !matches!(part, Part::Steady | Part::Restart | Part::Neighbour | Part::Stream) {
                work = None;
            }
            report.attempt(&name_of(part), |report| match part {
                Part::Steady => cached::steady(rig, shared(rig, &mut work)?, report),
                Part::Restart => cached::restart(rig, shared(rig, &mut work)?, report),
                Part::Neighbour => neighbours::cold_launches(rig, shared(rig, &mut work)?, report),
                Part::Stream => neighbours::stream(rig, shared(rig, &mut work)?, report),
                Part::Warm => warm::run(rig, report),
                Part::Loops => loops::run(rig, report, many_files(rig)?.path()),
                Part::Sequence => sequence::run(rig, report),
                Part::Idle => idle::run(rig, report),
                Part::Flood => flood::flood(rig, report, many_files(rig)?.path()),
                Part::Scale => flood::scale(rig, report, many_files(rig)?.path()),
            })?;
        }
        Ok(())
    }
}

/// The parts that `mix` judges too.
pub fn cached_work(rig: &Rig, report: &mut Report) -> Result<()> {
    Args { parts: vec![Part::Steady, Part::Restart, Part::Stream] }.run(rig, report)
}

/// Parts that follow one another set the workloads up, and teach them, only once.
fn shared<'a, 'w>(
    rig: &'a Rig,
    work: &'w mut Option<CachedWork<'a>>,
) -> Result<&'w CachedWork<'a>> {
    match work {
        Some(work) => Ok(work),
        None => Ok(work.insert(CachedWork::set_up(rig)?)),
    }
}

/// The probes ignore tmpfs, so the loops need a filesystem on a device.
fn many_files(rig: &Rig) -> Result<Mount> {
    Mount::image(&rig.cache.many_files(MANY_FILES)?, &rig.cache.directory("mnt")?)
}
