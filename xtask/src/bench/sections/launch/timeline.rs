//! Where the time of one launch goes.

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::bench::disk::Reads;
use crate::bench::programs::Program;
use crate::bench::report::{Report, mean};
use crate::bench::rig::cgroup::Cgroup;
use crate::bench::rig::process::pause;
use crate::bench::rig::stage::Stage;
use crate::bench::sections::MEGABYTE;

const TICK: Duration = Duration::from_millis(4);
const ROWS: usize = 25;
const LIMIT: Duration = Duration::from_secs(300);

/// The counters at one moment.
struct Reading {
    seconds: f64,
    reads: Reads,
    requests_in_flight: u64,
    stalled_seconds: f64,
    cpu_seconds: f64,
}

#[derive(Default)]
pub struct Timeline(Vec<Reading>);

impl Timeline {
    /// Launches the program, and returns its seconds.
    pub fn follow(&mut self, stage: &Stage, program: Program, cgroup: &Cgroup) -> Result<f64> {
        let read = |seconds| -> Result<Reading> {
            Ok(Reading {
                seconds,
                reads: stage.reads()?,
                requests_in_flight: stage.disk.requests_in_flight()?,
                stalled_seconds: cgroup.stalled_seconds()?,
                cpu_seconds: cgroup.cpu_seconds()?,
            })
        };
        self.0 = vec![read(0.0)?];
        let mut launch = stage.start_program(program, cgroup)?;
        loop {
            // The exec itself waits for the disk, and is over before this can look.
            self.0.push(read(launch.seconds_so_far()?)?);
            if launch.has_ended()? {
                return launch.finish();
            }
            ensure!(
                launch.seconds_so_far()? < LIMIT.as_secs_f64(),
                "still running after {LIMIT:?}"
            );
            pause(TICK)?;
        }
    }

    pub fn report(&self, title: &str, report: &mut Report) -> Result<()> {
        report.heading(&format!("Timeline of {title}"))?;
        report.table(&[
            "Seconds",
            "Disk busy",
            "In flight",
            "MB/s",
            "Requests/s",
            "Program stalled",
            "Program computing",
        ])?;
        let last = self.0.len() - 1;
        let step = last.div_ceil(ROWS);
        for first in (0..last).step_by(step) {
            report.row(&row(&self.0[first..=(first + step).min(last)]))?;
        }
        report.row(&row(&self.0))
    }
}

fn row(readings: &[Reading]) -> Vec<String> {
    let (first, last) = (&readings[0], &readings[readings.len() - 1]);
    let seconds = last.seconds - first.seconds;
    let in_flight: Vec<_> = readings[1..].iter().map(|it| it.requests_in_flight as f64).collect();
    let busy: Vec<_> = in_flight.iter().map(|requests| requests.min(1.0)).collect();
    let reads = last.reads.since(first.reads);
    let percent = |share: f64| format!("{:.0}%", share * 100.0);
    vec![
        format!("{:.2} to {:.2}", first.seconds, last.seconds),
        percent(mean(&busy)),
        format!("{:.1}", mean(&in_flight)),
        format!("{:.0}", reads.bytes as f64 / MEGABYTE / seconds),
        format!("{:.0}", reads.requests as f64 / seconds),
        percent((last.stalled_seconds - first.stalled_seconds) / seconds),
        percent((last.cpu_seconds - first.cpu_seconds) / seconds),
    ]
}
