//! The programs in a new container each time, against the same programs on the host.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::json;

use super::{MEGABYTE, anticipate, learn, learn_with};
use crate::bench::chosen;
use crate::bench::disk::DiskKind;
use crate::bench::programs::{FIVE, Program};
use crate::bench::report::{Pairs, Report, Target, geometric_mean, median, spread};
use crate::bench::rig::daemon::{Daemon, Learned, NO_ANTICIPATION};
use crate::bench::rig::stage::{Sample, Stage};
use crate::bench::rig::{Rig, container, name_of};
use crate::bench::survey::Survey;
use crate::debian;
use crate::shell::step;

#[derive(clap::Args)]
pub struct Args {
    /// Parts to run [default: all]
    #[arg(value_delimiter = ',')]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// A new container of an image that has been learned
    Learned,
    /// The first container, from a profile that was exported elsewhere
    Imported,
    /// A container after an eviction and some idle time
    Habitual,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Case {
    HostCold,
    HostLearned,
    Cold,
    Learned,
    Imported,
}

impl Case {
    fn name(self) -> &'static str {
        match self {
            Self::HostCold => "host, none",
            Self::HostLearned => "host, prefetchd",
            Self::Cold => "container, none",
            Self::Learned => "container, prefetchd",
            Self::Imported => "container, imported",
        }
    }

    fn without_daemon(self) -> Self {
        if matches!(self, Self::HostCold | Self::HostLearned) { Self::HostCold } else { Self::Cold }
    }
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        debian::install(&["runc"])?;
        Survey::of(rig)?;
        let parts = chosen(&self.parts, clap::ValueEnum::value_variants());
        let mut cases = Vec::new();
        cases.extend(parts.contains(&Part::Learned).then_some(Case::Learned));
        cases.extend(parts.contains(&Part::Imported).then_some(Case::Imported));
        let programs = rig.options.programs(&FIVE);
        let mut lessons: Option<Lessons> = None;
        let usual = rig.options.scaled(&[DiskKind::Cloud, DiskKind::Hdd][..], &[DiskKind::Cloud]);
        for disk in chosen(&rig.options.disk, usual) {
            let learning_disk = rig.options.learning_disk(disk);
            let lessons = match lessons.take().filter(|it| it.disk == learning_disk) {
                Some(taken) => lessons.insert(taken),
                None => {
                    lessons.insert(Lessons::take(rig, learning_disk, &programs, !cases.is_empty())?)
                }
            };
            report.heading(&format!("Containers on {}", name_of(disk)))?;
            let mut scene = Scene {
                rig,
                programs: &programs,
                lessons,
                stage: stage(rig, disk)?,
                other_host: None,
            };
            if !cases.is_empty() {
                report.attempt("cold starts", |report| scene.cold_starts(&cases, report))?;
            }
            if parts.contains(&Part::Habitual) {
                report.attempt("habitual", |report| scene.habitual(report))?;
            }
        }
        Ok(())
    }
}

fn stage(rig: &Rig, disk: DiskKind) -> Result<Stage<'_>> {
    let filesystem = rig.options.filesystems()[0];
    Stage::new(rig, disk, filesystem, &rig.cache.image(filesystem)?)
}

/// One daemon has seen only containers, and another only the host.
struct Lessons {
    disk: DiskKind,
    containers: Learned,
    host: Option<Learned>,
}

impl Lessons {
    fn take(rig: &Rig, disk: DiskKind, programs: &[Program], on_host_too: bool) -> Result<Self> {
        step(format!("learning on {}", name_of(disk)));
        let mut stage = stage(rig, disk)?;
        stage.make_cold()?;
        container::ensure_watched(rig, &stage)?;
        let containers =
            learn_with(rig, Daemon::start(rig, NO_ANTICIPATION, None)?, programs, |&program| {
                stage.make_cold()?;
                container::launch(rig, &stage, program)
            })?;
        let host = on_host_too.then(|| learn(rig, &mut stage, programs, NO_ANTICIPATION));
        Ok(Self { disk, containers, host: host.transpose()? })
    }
}

struct Scene<'a> {
    rig: &'a Rig,
    programs: &'a [Program],
    lessons: &'a Lessons,
    stage: Stage<'a>,
    /// A copy of the image at another path, and a state that holds nothing but an import.
    other_host: Option<(Stage<'a>, Learned)>,
}

impl Scene<'_> {
    fn cold_starts(&mut self, judged: &[Case], report: &mut Report) -> Result<()> {
        let rig = self.rig;
        if judged.contains(&Case::Imported) {
            let filesystem = rig.options.filesystems()[0];
            let copy = Stage::new(
                rig,
                self.stage.disk.kind,
                filesystem,
                &rig.cache.image_copy(filesystem)?,
            )?;
            self.other_host = Some((copy.elsewhere()?, self.lessons.containers.exported(rig)?));
        }
        let cases = [&[Case::HostCold, Case::HostLearned, Case::Cold], judged].concat();
        let mut speed_ups = BTreeMap::<_, Vec<f64>>::new();
        report.table(&["Program", "Case", "Seconds", "Speed-up", "MB read"])?;
        for &program in self.programs {
            let mut samples = BTreeMap::<_, Vec<Sample>>::new();
            let mut order = cases.clone();
            for _ in 0..rig.options.rounds(3) {
                for &case in &order {
                    samples.entry(case).or_default().push(self.measure(program, case)?);
                }
                order.rotate_left(1);
            }
            let seconds =
                |case| -> Vec<f64> { samples[&case].iter().map(|it| it.seconds).collect() };
            for &case in &cases {
                let speed_up = median(&seconds(case.without_daemon())) / median(&seconds(case));
                speed_ups.entry(case).or_default().push(speed_up);
                let bytes: Vec<_> = samples[&case].iter().map(|it| it.reads.bytes as f64).collect();
                report.row(&[
                    name_of(program),
                    case.name().into(),
                    format!("{:.2} ± {:.2}", median(&seconds(case)), spread(&seconds(case))),
                    format!("{speed_up:.2}×"),
                    format!("{:.1}", median(&bytes) / MEGABYTE),
                ])?;
                report.sample(json!({
                    "disk": name_of(self.stage.disk.kind), "program": name_of(program),
                    "case": case.name(), "seconds": seconds(case), "bytes": bytes,
                }))?;
            }
        }
        self.other_host = None;

        let on_host = geometric_mean(&speed_ups[&Case::HostLearned]);
        for &case in judged {
            let inside = geometric_mean(&speed_ups[&case]);
            let target = Target::AtLeast(if case == Case::Imported { 80.0 } else { 90.0 });
            let note =
                format!("{inside:.2}× against {on_host:.2}×; {} programs", self.programs.len());
            let what = format!("Share of the host's speed-up: {}", case.name());
            report.check(&what, inside / on_host * 100.0, "%", target, &note)?;
        }
        Ok(())
    }

    fn measure(&mut self, program: Program, case: Case) -> Result<Sample> {
        let rig = self.rig;
        self.stage.unmount()?;
        let (stage, learned) = match (case, &mut self.other_host) {
            (Case::Imported, Some((copy, imported))) => (copy, Some(&*imported)),
            (Case::HostLearned, _) => (&mut self.stage, self.lessons.host.as_ref()),
            (Case::Learned, _) => (&mut self.stage, Some(&self.lessons.containers)),
            _ => (&mut self.stage, None),
        };
        stage.make_cold()?;
        let daemon = learned.map(|it| Daemon::start(rig, NO_ANTICIPATION, Some(it))).transpose()?;
        let sample = match case.without_daemon() {
            Case::HostCold => stage.launch_program(program, &rig.watched)?,
            _ => container::launch(rig, stage, program)?,
        };
        daemon.as_ref().map(Daemon::status).transpose()?;
        Ok(sample)
    }

    fn habitual(&mut self, report: &mut Report) -> Result<()> {
        let rig = self.rig;
        let mut pairs = BTreeMap::<_, Pairs>::new();
        for _ in 0..rig.options.rounds(3) {
            let daemon = Daemon::start(rig, "", Some(&self.lessons.containers))?;
            anticipate::evict_and_idle(&mut self.stage)?;
            let launch = |&program| Ok(container::launch(rig, &self.stage, program)?.seconds);
            let anticipated = self.programs.iter().map(launch).collect::<Result<Vec<_>>>()?;
            daemon.stop()?;
            for (program, anticipated) in self.programs.iter().zip(anticipated) {
                pairs.entry(*program).or_default().push([launch(program)?, anticipated]);
            }
        }
        for (program, pairs) in pairs {
            let what = format!("A habitual {} container over a warm one", name_of(program));
            report.slowdown(&what, &pairs, " s", Target::AtMost(15.0))?;
        }
        Ok(())
    }
}
