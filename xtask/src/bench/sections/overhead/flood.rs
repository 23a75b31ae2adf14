//! The full stream of events: how fast the daemon takes it, and what many files cost.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use crate::bench::cache::MANY_FILES;
use crate::bench::report::{Report, Target};
use crate::bench::rig::Rig;
use crate::bench::rig::daemon::Daemon;
use crate::bench::rig::process::wait_until;
use crate::bench::sections::MEGABYTE;
use crate::bench::workload::Workload;

fn opens(directory: &Path, files: u64, opens: u64, per_second: Option<f64>) -> Workload {
    Workload::Opens { directory: directory.to_owned(), files, opens, per_second }
}

/// Runs workloads at once, waits for the daemon to catch up, and returns the slowest one's seconds.
fn feed(rig: &Rig, daemon: &Daemon, works: &[&Workload]) -> Result<f64> {
    let running = works.iter().map(|work| work.start(rig, &rig.watched));
    let mut seconds = 0f64;
    for work in running.collect::<Result<Vec<_>>>()? {
        seconds = seconds.max(work.finish()?);
    }
    let mut events = -1.0;
    wait_until("the daemon to catch up", Duration::from_secs(60), || {
        daemon.digest()?;
        Ok(std::mem::replace(&mut events, daemon.figure("events")?) == events)
    })?;
    Ok(seconds)
}

pub fn flood(rig: &Rig, report: &mut Report, directory: &Path) -> Result<()> {
    const RATE: u64 = 200_000;
    // More files than the probes remember as repeats.
    let (files, count) = (10_000, RATE * rig.options.scaled(5, 1));
    opens(directory, files, files, None).time(rig, &rig.unwatched)?;
    let daemon = Daemon::start_always_awake(rig)?;
    // One process cannot keep the rate on a slow core.
    let half = opens(directory, files, count / 2, Some(RATE as f64 / 2.0));
    let steady = [&half, &half];
    let (mut events, mut dropped) = (0.0, 0.0);
    let mut account = |report: &mut Report, what: &str, seconds: f64, target| {
        let now = (daemon.figure("events")?, daemon.figure("dropped_events")?);
        let note = format!("{:.0} opens/s; {} events", count as f64 / seconds, now.0 - events);
        let lost = now.1 - dropped;
        (events, dropped) = now;
        report.check(what, lost, "", target, &note)
    };

    let seconds = feed(rig, &daemon, &steady)?;
    let reached = count as f64 / seconds / RATE as f64 * 100.0;
    report.check(
        "Share of 200,000 opens a second reached",
        reached,
        "%",
        Target::AtLeast(98.0),
        "",
    )?;
    account(report, "Dropped at that rate", seconds, Target::AtMost(0.0))?;

    // A daemon that gets no time is past its capacity on any machine.
    rig.prefetchers.freeze(true)?;
    let seconds = opens(directory, files, count, None).time(rig, &rig.watched);
    rig.prefetchers.freeze(false)?;
    feed(rig, &daemon, &[])?;
    account(report, "Drops counted, daemon held still", seconds?, Target::AtLeast(1.0))?;

    let seconds = feed(rig, &daemon, &steady)?;
    account(report, "Dropped afterwards", seconds, Target::AtMost(0.0))
}

pub fn scale(rig: &Rig, report: &mut Report, directory: &Path) -> Result<()> {
    let sizes = rig.options.scaled(&[10_000, 100_000, MANY_FILES][..], &[10_000, 100_000]);
    let mut costs = Vec::new();
    for &files in sizes {
        opens(directory, files, files, None).time(rig, &rig.unwatched)?;
        let daemon = Daemon::start_always_awake(rig)?;
        let before = daemon.cpu_seconds()?;
        // Each file is new to the daemon and opened once, whatever their number.
        feed(rig, &daemon, &[&opens(directory, files, files, Some(100_000.0))])?;
        let events = daemon.figure("events")?;
        let cost = (daemon.cpu_seconds()? - before) * 1e6 / events;
        costs.push(cost);
        let note = format!("{events} events, {} dropped", daemon.figure("dropped_events")?);
        report.check(&format!("CPU per event, {files} files"), cost, " µs", Target::None, &note)?;
        let target = if files == 100_000 { Target::AtMost(64.0) } else { Target::None };
        let note = format!("{} files known", daemon.figure("files")?);
        let memory = daemon.memory_bytes()? / MEGABYTE;
        report.check(&format!("Memory, {files} files"), memory, " MB", target, &note)?;
    }
    let growth = costs[costs.len() - 1] / costs[0];
    report.check("CPU per event, most files over fewest", growth, "×", Target::AtMost(1.5), "")
}
