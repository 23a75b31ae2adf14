//! The first launch of a new version, by a daemon that has seen only the old one.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::json;

use super::{MEGABYTE, learn_with};
use crate::bench::cache::Filesystem;
use crate::bench::chosen;
use crate::bench::disk::DiskKind;
use crate::bench::releases::{self, FLATPAK, OLD_BROWSER, OLD_COMMIT};
use crate::bench::report::{Pairs, Report, Target, median};
use crate::bench::rig::daemon::{Daemon, FUSE_WITHOUT_ANTICIPATION, Learned, NO_ANTICIPATION};
use crate::bench::rig::launch::Launch;
use crate::bench::rig::stage::{Sample, Stage};
use crate::bench::rig::{Rig, name_of, page_cache};
use crate::bench::survey::Survey;
use crate::bench::tree::SNAP_IMAGES;
use crate::debian;
use crate::shell::step;

#[derive(clap::Args)]
pub struct Args {
    /// Cases to run [default: all]
    #[arg(value_delimiter = ',')]
    cases: Vec<Case>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Case {
    /// chromium in a new directory, through the same launcher
    Directory,
    /// A new revision of a snap
    Snap,
    /// A new commit, laid out and sandboxed as by Flatpak
    Flatpak,
    /// numpy, pandas and scipy, upgraded in place by pip
    Upgrade,
    /// The same squashfs, at a new mount point each time
    Appimage,
}

impl Case {
    fn launcher(self) -> &'static str {
        match self {
            Self::Directory => "/usr/local/bin/browser",
            Self::Snap => "/usr/local/bin/analysis-snap",
            Self::Flatpak => "/usr/local/bin/analysis-flatpak",
            Self::Upgrade => "/usr/local/bin/analysis-pip",
            Self::Appimage => "/usr/local/bin/analysis-appimage",
        }
    }

    /// Where the old version stays after the update, if it does.
    fn old_version(self) -> Option<PathBuf> {
        match self {
            Self::Directory => Some(OLD_BROWSER.into()),
            Self::Snap => Some(Path::new(SNAP_IMAGES).join("1")),
            Self::Flatpak => Some(Path::new(FLATPAK).join(OLD_COMMIT)),
            Self::Upgrade | Self::Appimage => None,
        }
    }

    fn settings(self) -> &'static str {
        if self == Self::Appimage { FUSE_WITHOUT_ANTICIPATION } else { NO_ANTICIPATION }
    }

    fn make_cold(self, stage: &mut Stage) -> Result<()> {
        stage.make_cold()?;
        if self == Self::Snap { stage.mount_snaps() } else { Ok(()) }
    }

    fn launch(self, rig: &Rig, stage: &Stage) -> Result<Sample> {
        if self != Self::Flatpak {
            return stage.launch(&[self.launcher()], &rig.watched);
        }
        let mut sandbox: Command = stage.command(&["/usr/bin/bwrap", "--unshare-pid"])?;
        let files = stage.root.join(FLATPAK).join("active/files").canonicalize()?;
        sandbox.arg("--dev-bind").arg(&stage.root).arg("/").arg("--ro-bind").arg(files).arg("/app");
        sandbox.args(["--chdir", "/tmp", self.launcher()]);
        stage.sample(|| Launch::start(rig, sandbox, None, &rig.watched)?.finish())
    }

    fn learn(self, rig: &Rig, stage: &mut Stage) -> Result<Learned> {
        step(format!("learning {}", name_of(self)));
        let learned =
            learn_with(rig, Daemon::start(rig, self.settings(), None)?, &[self], |case| {
                case.make_cold(stage)?;
                case.launch(rig, stage)
            });
        stage.unmount().and(learned)
    }

    /// Launches on a stage that is cold, beside a daemon with this state or beside none.
    fn measure(self, rig: &Rig, stage: &Stage, learned: Option<&Learned>) -> Result<Sample> {
        let daemon = learned.map(|it| Daemon::start(rig, self.settings(), Some(it))).transpose()?;
        let sample = self.launch(rig, stage)?;
        daemon.as_ref().map(Daemon::status).transpose()?;
        Ok(sample)
    }
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        debian::install(&["bubblewrap"])?;
        Survey::of(rig)?;
        let images = [releases::image_before(&rig.cache)?, releases::image_after(&rig.cache)?];
        for disk in chosen(&rig.options.disk, &[DiskKind::Cloud]) {
            report.heading(&format!("New versions on {}", name_of(disk)))?;
            let mut before =
                Stage::new(rig, rig.options.learning_disk(disk), Filesystem::Ext4, &images[0])?;
            let mut after = Stage::new(rig, disk, Filesystem::Ext4, &images[1])?;
            for case in chosen(&self.cases, clap::ValueEnum::value_variants()) {
                report.attempt(&name_of(case), |report| {
                    let old = case.learn(rig, &mut before)?;
                    match case {
                        Case::Appimage => appimage(rig, &mut after, &old, report),
                        _ => first_launch(rig, case, &mut after, &old, report),
                    }
                })?;
                after.unmount()?;
            }
        }
        Ok(())
    }
}

fn first_launch(
    rig: &Rig,
    case: Case,
    stage: &mut Stage,
    old: &Learned,
    report: &mut Report,
) -> Result<()> {
    const FIRST: usize = 1;
    let new = case.learn(rig, stage)?;
    let states = [None, Some(old), Some(&new)];
    let mut seconds = [const { Vec::new() }; 3];
    let mut old_percent = Vec::new();
    let mut read_bytes = Vec::new();
    let old_version = case.old_version().map(|path| stage.root.join(path));
    for round in 0..rig.options.rounds(3) {
        for side in (0..states.len()).map(|turn| (turn + round) % states.len()) {
            case.make_cold(stage)?;
            // Mounting a snap reads some of it. A directory is left alone, to stay cold.
            let mounted = old_version.as_deref().filter(|_| case == Case::Snap);
            let cached_before = mounted.map_or(Ok(0), page_cache::cached_bytes)?;
            let sample = case.measure(rig, stage, states[side])?;
            seconds[side].push(sample.seconds);
            if let Some(old_version) = old_version.as_deref().filter(|_| side == FIRST) {
                let stale = page_cache::cached_bytes(old_version)?.saturating_sub(cached_before);
                old_percent.push(stale as f64 / sample.reads.bytes as f64 * 100.0);
                read_bytes.push(sample.reads.bytes as f64);
            }
        }
    }

    let name = name_of(case);
    report.sample(
        json!({"case": name, "none": seconds[0], "first": seconds[FIRST], "learned": seconds[2]}),
    )?;
    let [none, first, learned] = seconds.map(|series| median(&series));
    let note = format!(
        "none {none:.2} s, first {first:.2} s ({:.2}×), learned {learned:.2} s ({:.2}×)",
        none / first,
        none / learned
    );
    let target = Target::AtLeast(if case == Case::Upgrade { 60.0 } else { 75.0 });
    report.check(
        &format!("Share of the learned speed-up: {name}"),
        learned / first * 100.0,
        "%",
        target,
        &note,
    )?;
    if old_version.is_some() {
        let note = format!("of {:.0} MB", median(&read_bytes) / MEGABYTE);
        let what = format!("Bytes from the old version: {name}");
        report.check(&what, median(&old_percent), "%", Target::AtMost(10.0), &note)?;
    }
    Ok(())
}

fn appimage(rig: &Rig, stage: &mut Stage, learned: &Learned, report: &mut Report) -> Result<()> {
    let case = Case::Appimage;
    let mut served = Pairs::new();
    let mut unserved = Pairs::new();
    for _ in 0..rig.options.rounds(3) {
        case.make_cold(stage)?;
        let with = case.measure(rig, stage, Some(learned))?.seconds;
        case.make_cold(stage)?;
        let without = case.measure(rig, stage, None)?.seconds;
        let warm = case.measure(rig, stage, None)?.seconds;
        served.push([warm, with]);
        unserved.push([warm, without]);
    }
    report.slowdown("A cold AppImage over a warm one", &served, " s", Target::AtMost(15.0))?;
    report.slowdown("The same, with no daemon", &unserved, " s", Target::None)
}
