//! A long storm of new executables and new files, which must leave the daemon no larger.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::MEGABYTE;
use crate::bench::cache::empty_ext4;
use crate::bench::report::{Report, Target, median};
use crate::bench::rig::Rig;
use crate::bench::rig::daemon::Daemon;
use crate::bench::rig::mount::Mount;
use crate::bench::rig::process::pause;
use crate::bench::workload::Workload;

const SAMPLES: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// How long the storm lasts [default: 30]
    #[arg(long)]
    minutes: Option<f64>,
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        let minutes = self.minutes.unwrap_or(rig.options.scaled(30.0, 0.25));
        let interval = Duration::try_from_secs_f64(minutes * 60.0 / SAMPLES as f64)?;
        let image = rig.scratch("storm.img");
        empty_ext4(&image, 100_000)?;
        let mount = Mount::image(&image, &rig.cache.directory("mnt")?)?;
        let daemon = Daemon::start(rig, "", None)?;
        let work = Workload::Storm { directory: mount.path().to_owned() };
        let mut storm = work.start(rig, &rig.watched)?;

        report.heading("Storm")?;
        report.table(&["Minute", "MB", "Descriptors", "Events", "Dropped", "Files", "Programs"])?;
        let (mut megabytes, mut descriptors) = (Vec::new(), Vec::new());
        for sample in 1..=SAMPLES {
            pause(interval)?;
            storm.ensure_alive()?;
            let minute = minutes * sample as f64 / SAMPLES as f64;
            let (memory, open) = (daemon.memory_bytes()? / MEGABYTE, daemon.descriptors()?);
            let status = daemon.status()?;
            let mut row = vec![format!("{minute:.1}"), format!("{memory:.1}"), open.to_string()];
            row.extend(
                ["events", "dropped_events", "files", "programs"].map(|it| status[it].to_string()),
            );
            report.row(&row)?;
            report.sample(json!({"minute": minute, "megabytes": memory, "descriptors": open}))?;
            megabytes.push(memory);
            descriptors.push(open);
        }

        // The tables fill in the first half.
        let quarters = |series: &[f64]| {
            let (third, fourth) = series[SAMPLES / 2..].split_at(SAMPLES / 4);
            (median(third), median(fourth))
        };
        let note = "last quarter against the third";
        let (before, after) = quarters(&megabytes);
        report.check(
            "Growth of memory",
            (after / before - 1.0) * 100.0,
            "%",
            Target::AtMost(2.0),
            note,
        )?;
        let (before, after) = quarters(&descriptors);
        report.check("Growth of descriptors", after - before, "", Target::AtMost(2.0), note)
    }
}
