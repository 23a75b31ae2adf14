//! All strategies, on one filesystem and one disk.
//!
//! Every measured launch gets a daemon of its own, started from the state that the learning
//! launches left. So no round knows more than another, and the rivals run without its probes.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;

use super::full_cache::FullCache;
use super::scores::{BYTES, Outcome, REQUESTS, SECONDS, Scores};
use super::timeline::Timeline;
use super::{Selection, exact};
use crate::bench::disk::DiskKind;
use crate::bench::programs::Program;
use crate::bench::report::{Report, median, spread};
use crate::bench::rig::cgroup::Cgroup;
use crate::bench::rig::daemon::{
    Build, Daemon, FUSE_WITHOUT_ANTICIPATION, Learned, NO_ANTICIPATION,
};
use crate::bench::rig::preload::Preload;
use crate::bench::rig::process::Job;
use crate::bench::rig::stage::{Sample, Stage};
use crate::bench::rig::{Rig, name_of};
use crate::bench::sections::{MEGABYTE, Strategy, learn_with};
use crate::bench::survey::{Survey, has_rivals};
use crate::shell::step;

/// How long a daemon is given to close its account of a launch that has ended.
const ACCOUNT_LIMIT: Duration = Duration::from_millis(600);
const WAIT_SAVED: &str = "wait_saved_seconds_estimate";

/// How a daemon was taught.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lesson {
    Cold(Build),
    Warm(Build),
    Exact,
}

impl Lesson {
    fn of(strategy: Strategy) -> Option<Self> {
        match strategy {
            Strategy::Prefetchd
            | Strategy::Imported
            | Strategy::Evicted
            | Strategy::EvictedNone => Some(Self::Cold(Build::Current)),
            Strategy::Exact => Some(Self::Exact),
            Strategy::Baseline => Some(Self::Cold(Build::Baseline)),
            Strategy::LearnedWarm => Some(Self::Warm(Build::Current)),
            Strategy::BaselineWarm => Some(Self::Warm(Build::Baseline)),
            _ => None,
        }
    }

    fn build(self) -> Build {
        match self {
            Self::Cold(build) | Self::Warm(build) => build,
            Self::Exact => Build::Current,
        }
    }
}

/// The states that learning left, which `--learn-on` carries from one disk to the next.
#[derive(Default)]
pub struct Lessons {
    programs: Vec<Program>,
    disk: Option<DiskKind>,
    states: BTreeMap<Lesson, Learned>,
}

impl Lessons {
    fn cover(&mut self, rig: &Rig, selection: &Selection) -> Result<()> {
        let Selection { filesystem, programs, .. } = selection;
        let disk = rig.options.learning_disk(selection.disk);
        if self.disk == Some(disk) && programs.iter().all(|it| self.programs.contains(it)) {
            return Ok(());
        }
        let mut states = BTreeMap::new();
        let wants_exact = selection.strategies.contains(&Strategy::Exact);
        let exact = wants_exact.then(|| exact::learn(rig, *filesystem, programs)).transpose()?;
        let mut stage = Stage::new(rig, disk, *filesystem, &rig.cache.image(*filesystem)?)?;
        for lesson in selection.strategies.iter().copied().filter_map(Lesson::of) {
            if let std::collections::btree_map::Entry::Vacant(state) = states.entry(lesson) {
                let start = exact.as_ref().filter(|_| lesson == Lesson::Exact);
                state.insert(teach(rig, &mut stage, programs, lesson, start)?);
            }
        }
        *self = Self { programs: programs.clone(), disk: Some(disk), states };
        Ok(())
    }
}

fn teach(
    rig: &Rig,
    stage: &mut Stage,
    programs: &[Program],
    lesson: Lesson,
    start: Option<&Learned>,
) -> Result<Learned> {
    step(format!("learning on {}", name_of(stage.disk.kind)));
    if let Lesson::Warm(_) = lesson {
        stage.make_cold()?;
        stage.mount_snaps()?;
        programs.iter().try_for_each(|&it| stage.launch_program(it, &rig.unwatched).map(drop))?;
    }
    let daemon = Daemon::start_build(rig, lesson.build(), settings(stage.disk.kind), start)?;
    learn_with(rig, daemon, programs, |&program| {
        if !matches!(lesson, Lesson::Warm(_)) {
            stage.make_cold_for(program)?;
        }
        stage.launch_program(program, &rig.watched)
    })
}

fn settings(disk: DiskKind) -> &'static str {
    if disk == DiskKind::Share { FUSE_WITHOUT_ANTICIPATION } else { NO_ANTICIPATION }
}

/// Takes one launch that is ready to start in a cgroup.
type Launcher<'l> = &'l mut dyn FnMut(&Stage, &Cgroup) -> Result<Sample>;

pub struct Contest<'a> {
    rig: &'a Rig,
    selection: &'a Selection,
    survey: Survey,
    lessons: &'a Lessons,
    stage: Stage<'a>,
    /// The copy of the image, and a state directory that holds nothing but an import.
    imported: Option<(Stage<'a>, Learned)>,
    scores: Scores,
}

impl<'a> Contest<'a> {
    pub fn new(rig: &'a Rig, selection: &'a Selection, lessons: &'a mut Lessons) -> Result<Self> {
        let &Selection { filesystem, disk, .. } = selection;
        let survey = Survey::of(rig)?;
        for &program in &selection.programs {
            // Missing ones are surveyed now, while the mount point is free.
            Survey::used_extents(rig, program)?;
        }
        lessons.cover(rig, selection)?;
        let mut imported = None;
        if selection.strategies.contains(&Strategy::Imported) {
            let profiles = lessons.states[&Lesson::Cold(Build::Current)].exported(rig)?;
            let copy = Stage::new(rig, disk, filesystem, &rig.cache.image_copy(filesystem)?)?;
            imported = Some((copy, profiles));
        }
        let stage = Stage::new(rig, disk, filesystem, &rig.cache.image(filesystem)?)?;
        Ok(Self { rig, selection, survey, lessons, stage, imported, scores: Scores::default() })
    }

    pub fn hold(mut self, report: &mut Report) -> Result<Scores> {
        report.table(&["Program", "Strategy", "Seconds", "Speed-up", "MB read", "Requests"])?;
        for &program in &self.selection.programs {
            report.attempt(&name_of(program), |report| {
                self.race(program)?;
                self.tabulate(program, report)?;
                self.add_floor(program, report)
            })?;
        }
        Ok(self.scores)
    }

    pub fn follow(mut self, report: &mut Report) -> Result<()> {
        for &program in &self.selection.programs {
            for strategy in self.strategies_for(program) {
                let mut timeline = Timeline::default();
                self.measure_with(program, strategy, &mut |stage, cgroup| {
                    stage.sample(|| timeline.follow(stage, program, cgroup))
                })?;
                timeline.report(&format!("{}, {}", name_of(program), name_of(strategy)), report)?;
            }
        }
        Ok(())
    }

    fn strategies_for(&self, program: Program) -> Vec<Strategy> {
        let rivals_run = has_rivals(program) && self.selection.disk != DiskKind::Share;
        let runs =
            |it: &Strategy| rivals_run || !matches!(it, Strategy::Preload | Strategy::Vmtouch);
        self.selection.strategies.iter().copied().filter(runs).collect()
    }

    fn race(&mut self, program: Program) -> Result<()> {
        let mut order = self.strategies_for(program);
        // A warm launch follows a cold one for free, so it stays last.
        let cold = order.iter().filter(|&&it| it != Strategy::Warm).count();
        for _ in 0..self.rig.options.rounds(3) {
            for &strategy in &order {
                let outcome = self.measure(program, strategy).with_context(|| name_of(strategy))?;
                self.scores.add(program, strategy, outcome);
            }
            order[..cold].rotate_left(cold.min(1));
        }
        Ok(())
    }

    fn measure(&mut self, program: Program, strategy: Strategy) -> Result<Outcome> {
        self.measure_with(program, strategy, &mut |stage, cgroup| {
            stage.launch_program(program, cgroup)
        })
    }

    fn measure_with(
        &mut self,
        program: Program,
        strategy: Strategy,
        launch: Launcher,
    ) -> Result<Outcome> {
        let rig = self.rig;
        let settings = settings(self.selection.disk);
        let stage = &mut self.stage;
        match strategy {
            Strategy::None => {
                stage.make_cold_for(program)?;
                launch(stage, &rig.unwatched).map(Outcome::from)
            }
            Strategy::Prefetchd
            | Strategy::Exact
            | Strategy::Baseline
            | Strategy::LearnedWarm
            | Strategy::BaselineWarm
            | Strategy::Unseen
            | Strategy::BaselineUnseen => {
                stage.make_cold_for(program)?;
                let lesson = Lesson::of(strategy);
                let learned = lesson.map(|lesson| &self.lessons.states[&lesson]);
                let build = match strategy {
                    Strategy::BaselineUnseen => Build::Baseline,
                    _ => lesson.map_or(Build::Current, Lesson::build),
                };
                let daemon = Daemon::start_build(rig, build, settings, learned)?;
                account(&daemon, strategy, || launch(stage, &rig.watched))
            }
            Strategy::Evicted | Strategy::EvictedNone => {
                stage.make_cold_for(program)?;
                let cache = FullCache::new(rig)?;
                let learned = &self.lessons.states[&Lesson::Cold(Build::Current)];
                let mut daemon = Some(Daemon::start(rig, settings, Some(learned))?);
                stage.launch_program(program, &rig.watched)?;
                daemon.take_if(|_| strategy == Strategy::EvictedNone);
                cache.push_everything_out()?;
                match &daemon {
                    Some(daemon) => account(daemon, strategy, || launch(stage, &rig.watched)),
                    None => launch(stage, &rig.unwatched).map(Outcome::from),
                }
            }
            Strategy::Imported => {
                let (copy, profiles) = self.imported.as_mut().context("nothing was imported")?;
                stage.unmount()?;
                let sample = copy.make_cold_for(program).and_then(|()| {
                    let _daemon = Daemon::start(rig, settings, Some(profiles))?;
                    launch(copy, &rig.watched)
                });
                copy.unmount().and(sample).map(Outcome::from)
            }
            Strategy::Preload => {
                stage.make_cold()?;
                let _preload = Preload::start(rig, &self.survey.preload_state(), 50)?;
                launch(stage, &rig.unwatched).map(Outcome::from)
            }
            Strategy::Vmtouch => {
                stage.make_cold()?;
                let mut vmtouch = rig.cache.tool("usr/bin/vmtouch")?;
                vmtouch.args(["-t", "-q", "-0", "-b"]).arg(self.survey.file_list(program));
                let _vmtouch = Job::spawn(vmtouch.stderr(Stdio::null()))?;
                launch(stage, &rig.unwatched).map(Outcome::from)
            }
            Strategy::Prewarm => anyhow::bail!("it is for the section `services`"),
            Strategy::Warm => {
                if !stage.is_mounted() || self.selection.strategies == [Strategy::Warm] {
                    stage.make_cold_for(program)?;
                }
                let sample = launch(stage, &rig.unwatched)?;
                let was_warm = sample.reads.bytes < 1 << 20;
                if was_warm { Ok(sample) } else { launch(stage, &rig.unwatched) }.map(Outcome::from)
            }
        }
    }

    fn tabulate(&self, program: Program, report: &mut Report) -> Result<()> {
        for strategy in self.strategies_for(program) {
            let [seconds, bytes, requests] = [SECONDS, BYTES, REQUESTS]
                .map(|figure| self.scores.series(program, strategy, figure).unwrap_or_default());
            report.row(&[
                name_of(program),
                name_of(strategy),
                format!("{:.2} ± {:.2}", median(&seconds), spread(&seconds)),
                times(self.scores.speed_up(program, strategy)),
                format!("{:.1}", median(&bytes) / MEGABYTE),
                format!("{:.0}", median(&requests)),
            ])?;
            report.sample(json!({
                "fs": name_of(self.selection.filesystem), "disk": name_of(self.selection.disk),
                "program": name_of(program), "strategy": name_of(strategy),
                "seconds": seconds, "bytes": bytes, "requests": requests,
            }))?;
        }
        Ok(())
    }

    fn add_floor(&mut self, program: Program, report: &mut Report) -> Result<()> {
        let warm = match self.scores.seconds(program, Strategy::Warm) {
            Some(seconds) => seconds,
            None => self.measure(program, Strategy::Warm)?.sample.seconds,
        };
        let used = Survey::used_extents(self.rig, program)?;
        let disk = self.selection.disk.model().map(|model| used.least_seconds(model));
        let floor = disk.map_or(warm, |disk| disk.max(warm));
        self.scores.floor_seconds.insert(program, floor);
        let disk = disk.map(|it| format!(", disk {it:.2}")).unwrap_or_default();
        report.row(&[
            name_of(program),
            "floor".into(),
            format!("{floor:.2} (warm {warm:.2}{disk})"),
            times(self.scores.speed_up_at_floor(program)),
            format!("{:.1}", used.bytes() as f64 / MEGABYTE),
            String::new(),
        ])?;
        report.sample(json!({
            "fs": name_of(self.selection.filesystem), "disk": name_of(self.selection.disk),
            "program": name_of(program), "strategy": "floor", "seconds": [floor],
        }))
    }
}

/// A launch, and by how much it moves the daemon's counts.
fn account(
    daemon: &Daemon,
    strategy: Strategy,
    launch: impl FnOnce() -> Result<Sample>,
) -> Result<Outcome> {
    let before = daemon.status()?;
    let sample = launch()?;
    let ended = Instant::now();
    let mut after = daemon.status()?;
    if matches!(strategy, Strategy::Prefetchd | Strategy::Unseen) {
        // The last events may still be on their way.
        loop {
            daemon.digest()?;
            let earlier = std::mem::replace(&mut after, daemon.status()?);
            let has_settled =
                after[WAIT_SAVED] == earlier[WAIT_SAVED] && after[WAIT_SAVED] != before[WAIT_SAVED];
            if has_settled || ended.elapsed() > ACCOUNT_LIMIT {
                break;
            }
        }
    }
    for reason in before["holding_back"].as_array().into_iter().flatten() {
        eprintln!("warning: {} was holding back before its launch: {reason}", name_of(strategy));
    }
    let growth = |name: &str| Some(after[name].as_f64()? - before[name].as_f64()?);
    Ok(Outcome {
        sample,
        first_read_seconds: after["exec_to_first_read_seconds"].as_f64(),
        wait_saved_seconds: growth(WAIT_SAVED),
        speculated_bytes: growth("speculated_bytes"),
        speculated_used_bytes: growth("speculated_used_bytes"),
    })
}

fn times(speed_up: Option<f64>) -> String {
    speed_up.map(|it| format!("{it:.2}×")).unwrap_or_default()
}
