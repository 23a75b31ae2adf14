//! A guest's boot from a modelled disk, up to a python service being ready.

mod images;

use std::path::Path;

use anyhow::{Context, Result};
use serde_json::json;

use self::images::{Images, WITHOUT_SERVICE};
use super::MEGABYTE;
use crate::bench::chosen;
use crate::bench::disk::{Disk, DiskKind};
use crate::bench::report::{Report, Target, median, spread};
use crate::bench::rig::process::check_interrupt;
use crate::bench::rig::{Rig, name_of};
use crate::vm::guest::Guest;

/// The timeline: a heading, and the unit and property that give its time.
const STAGES: [(&str, &str, &str); 4] = [
    ("systemd starts", "", "UserspaceTimestampMonotonic"),
    ("journald is up", "systemd-journald.service", "ActiveEnterTimestampMonotonic"),
    ("python starts", "web.service", "InactiveExitTimestampMonotonic"),
    ("Ready", "web.service", "ActiveEnterTimestampMonotonic"),
];
const LEAST_WAIT_REMOVED_PERCENT: f64 = 70.0;

struct Case {
    name: &'static str,
    /// `None` for an image in the host's page cache.
    disk: Option<Disk>,
    has_service: bool,
    /// For each boot, the seconds of each of [`STAGES`], and then the megabytes read.
    boots: Vec<Vec<f64>>,
}

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let (images, mut guest) = Images::build(rig)?;
    guest.discard_writes = true;
    guest.counts_instructions = true;
    for kind in chosen(&rig.options.disk, &[DiskKind::Lazy, DiskKind::Hdd, DiskKind::Ssd]) {
        report.heading(&format!("Boot from {}, on an emulated CPU", name_of(kind)))?;
        report.attempt(&name_of(kind), |report| {
            let case = |name, image: Option<&Path>, has_service| -> Result<Case> {
                let disk = image.map(|image| Disk::attach(rig, kind, image)).transpose()?;
                Ok(Case { name, disk, has_service, boots: Vec::new() })
            };
            let mut cases = [
                case("All cached", None, false)?,
                case("No service", Some(&images.taught), false)?,
                case("Taught", Some(&images.taught), true)?,
                case("A clone's first", Some(&images.baked), true)?,
            ];
            for round in 0..rig.options.rounds(5) {
                // The order turns, to cancel drift.
                for turn in round..round + cases.len() {
                    cases[turn % cases.len()].boot(&mut guest, &images.taught)?;
                }
            }
            tabulate(&cases, kind, report)
        })?;
    }
    Ok(())
}

fn tabulate(cases: &[Case; 4], kind: DiskKind, report: &mut Report) -> Result<()> {
    let headings = STAGES.map(|(heading, ..)| heading);
    report.table(&[&["Case"], &headings[..], &["MB read", "Spread"]].concat())?;
    for case in cases {
        let medians =
            (0..=STAGES.len()).map(|column| format!("{:.1}", median(&case.column(column))));
        let spread = format!("± {:.1}", spread(&case.ready_seconds()));
        report.row(&[vec![case.name.to_owned()], medians.collect(), vec![spread]].concat())?;
        report.sample(json!({"disk": name_of(kind), "case": case.name, "boots": case.boots}))?;
    }
    let [cached, unaided, aided @ ..] = cases;
    for case in aided {
        let [cached_s, unaided_s, aided_s] =
            [cached, unaided, case].map(|it| median(&it.ready_seconds()));
        if kind == DiskKind::Ssd {
            let pairs = unaided.ready_seconds().into_iter().zip(case.ready_seconds());
            let pairs = pairs.map(Into::into).collect();
            report.slowdown(&format!("{}: time", case.name), &pairs, " s", Target::AtMost(0.0))?;
        } else {
            let removed = 100.0 * (unaided_s - aided_s) / (unaided_s - cached_s);
            let target = Target::AtLeast(LEAST_WAIT_REMOVED_PERCENT);
            report.check(&format!("{}: wait removed", case.name), removed, "%", target, "")?;
        }
    }
    Ok(())
}

impl Case {
    fn boot(&mut self, guest: &mut Guest, cached_image: &Path) -> Result<()> {
        check_interrupt()?;
        guest.disk = self.disk.as_ref().map_or(cached_image, |disk| &disk.device).to_owned();
        guest.direct_io = self.disk.is_some();
        let rotates =
            self.disk.iter().any(|it| matches!(it.kind, DiskKind::Hdd | DiskKind::Hdd2560));
        let arguments = [(!self.has_service, WITHOUT_SERVICE), (rotates, "disk_rotates=1")];
        guest.kernel_arguments = arguments.iter().filter(|it| it.0).map(|it| it.1.into()).collect();

        let mut commands = vec!["read -r _ _ sectors _ </sys/block/nvme0n1/stat".to_owned()];
        let show = |(_, unit, property)| format!("systemctl show --value -p {property} {unit}");
        commands.extend(STAGES.map(show));
        commands.push("echo $sectors".into());
        let check =
            if self.has_service { "prefetchd status --check" } else { "! prefetchd status" };
        commands.push(format!("{check} >/dev/null 2>&1"));
        self.disk.iter().try_for_each(Disk::make_cold)?;
        let output = guest.boot(&commands.join(" && "))?;

        let figures = output.lines().map(str::parse).collect::<Result<Vec<f64>, _>>();
        let figures =
            figures.with_context(|| format!("the guest printed no timeline: {output}"))?;
        let (sectors, times_us) = figures.split_last().context("the guest printed nothing")?;
        let seconds = times_us.iter().map(|time| time / 1e6);
        self.boots.push(seconds.chain([sectors * 512.0 / MEGABYTE]).collect());
        Ok(())
    }

    fn column(&self, column: usize) -> Vec<f64> {
        self.boots.iter().map(|boot| boot[column]).collect()
    }

    fn ready_seconds(&self) -> Vec<f64> {
        self.column(STAGES.len() - 1)
    }
}
