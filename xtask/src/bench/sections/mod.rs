//! One module for each table.

pub mod anticipate;
pub mod boot;
pub mod harm;
pub mod launch;
pub mod models;
pub mod overhead;
pub mod storm;

use anyhow::Result;

use super::disk::DiskKind;
use super::programs::Program;
use super::rig::Rig;
use super::rig::daemon::{Daemon, Learned};
use super::rig::stage::Stage;

const MEGABYTE: f64 = 1e6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, clap::ValueEnum)]
pub enum Strategy {
    None,
    Prefetchd,
    /// prefetchd's first launch on a copy of the image, with imported profiles.
    Imported,
    Preload,
    Vmtouch,
    Warm,
}

/// The image of the first chosen filesystem on this disk, mounted and cold.
fn cold_stage(rig: &Rig, disk: DiskKind) -> Result<Stage<'_>> {
    let filesystem = rig.options.filesystems()[0];
    let mut stage = Stage::new(rig, disk, filesystem, &rig.cache.image(filesystem)?)?;
    stage.make_cold()?;
    Ok(stage)
}

/// Shows a new daemon the learning launches of each program, all of them cold.
fn learn(rig: &Rig, stage: &mut Stage, programs: &[Program], settings: &str) -> Result<Learned> {
    let daemon = Daemon::start(rig, settings, None)?;
    for _ in 0..rig.options.learning_launches() {
        for program in programs {
            stage.make_cold()?;
            stage.launch(program.argv(), &rig.watched)?;
            daemon.digest()?;
        }
    }
    daemon.stop()
}
