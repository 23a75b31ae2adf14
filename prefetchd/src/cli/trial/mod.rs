//! `prefetchd try`: what prefetching would gain for one command, on this machine.
//!
//! It runs the daemon's own engine, on a cgroup that holds the command alone.

mod activity;
mod descendants;
mod exact;
mod read_ahead;
mod report;
mod rig;
mod stopwatch;
mod tasks;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

pub use self::read_ahead::hold as hold_read_ahead;
use self::report::{Report, Sample};
use self::rig::Rig;
use self::stopwatch::{Finish, Subject};
use super::exchange;
use super::socket::Socket;
use super::style::count;
use crate::control::Request;

/// Measure what prefetching would gain for a command
///
/// Learns the command, then times it cold, prefetched and warm, several times in turn. It needs
/// root, but no daemon and no configuration. Under sudo the command runs as you.
///
/// The command is run many times, with no input and its output discarded. One that does not exit
/// is timed until it has settled, or until `--ready` succeeds. After each run, all that it started
/// gets SIGTERM, and SIGKILL 5 s later. Only its own files are evicted from the page cache.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd try -- gimp --version
  sudo -E prefetchd try -- gimp
  sudo prefetchd try --ready 'redis-cli ping' -- redis-server
  sudo prefetchd try --exact --import -- gimp --version
  sudo prefetchd try --json --rounds 5 -- python3 tool.py")]
pub struct Args {
    /// How often to time each of the three
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
    /// What stops the clock [default: whichever the first run comes to]
    #[arg(long, value_name = "WHAT")]
    until: Option<Finish>,
    /// Stop the clock when this shell command succeeds; it is tried again 10 ms after each failure
    #[arg(long, value_name = "COMMAND", conflicts_with = "until")]
    ready: Option<OsString>,
    /// Give up if a run takes longer, such as 90s [default: 2m with --ready, else never]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Learn exactly the pages that it touches, with its disks' read-ahead off for two runs
    ///
    /// The setting is restored afterwards. But a file that any program opens on those disks during
    /// the two runs has no read-ahead until it is closed, so do this on an idle machine.
    #[arg(long)]
    exact: bool,
    /// Write what was learned to this file, for `prefetchd import`
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Hand what was learned to the daemon
    #[arg(long)]
    import: bool,
    #[command(flatten)]
    socket: Socket,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// One as the cache stands, to find the files, and one cold, to see their pages one by one.
const LEARNING_RUNS: u16 = 2;
const READY_TIMEOUT: Duration = Duration::from_secs(120);

pub fn run(args: Args) -> Result<()> {
    if args.import {
        // So that a daemon that is not running is noticed before the runs, and not after.
        args.socket.ask(&Request::Status)?;
    }
    let has_check = args.ready.is_some();
    let mut rig = Rig::new(Subject {
        command: args.command,
        ready: args.ready,
        finish: if has_check { Some(Finish::Ready) } else { args.until },
        timeout: args.timeout.or(has_check.then_some(READY_TIMEOUT)),
    })?;
    let exact_runs = if args.exact { args.rounds + exact::RUNS } else { 0 };
    let runs = LEARNING_RUNS + exact_runs + 3 * args.rounds;
    tracing::warn!("the command will be run {runs} times; press Ctrl-C now if it changes anything");
    let progress = ProgressBar::new(runs.into())
        .with_style(ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}")?);
    let step = |rig: &mut Rig, name: &'static str, prefetches| -> Result<Sample> {
        progress.set_message(name);
        if progress.is_hidden() {
            tracing::info!("run {} of {runs}: {name}", progress.position() + 1);
        }
        let sample = rig.launch(prefetches);
        progress.inc(1);
        sample
    };

    for _ in 0..LEARNING_RUNS {
        // The second time, this finds a check that the command's leavings satisfy.
        rig.require_unready()?;
        rig.evict()?;
        step(&mut rig, "learning", false)?;
    }
    let (mut inexact, inexact_profiles) = (Vec::new(), args.exact.then(|| rig.profiles()));
    if args.exact {
        exact::learn(&mut rig, |rig| step(rig, "without read-ahead", false).map(drop))?;
    }
    let (mut cold, mut prefetched, mut warm) = (Vec::new(), Vec::new(), Vec::new());
    let mut eviction = Default::default();
    for _ in 0..args.rounds {
        rig.evict()?;
        cold.push(step(&mut rig, "cold", false)?);
        if let Some(inexact_profiles) = &inexact_profiles {
            // In turn with the exact one, since a machine's speed drifts.
            let exact_profiles = rig.profiles();
            rig.replace_profiles(inexact_profiles.clone());
            rig.evict()?;
            inexact.push(step(&mut rig, "prefetched, not exact", true)?);
            rig.replace_profiles(exact_profiles);
        }
        eviction = rig.evict()?;
        prefetched.push(step(&mut rig, "prefetched", true)?);
        warm.push(step(&mut rig, "warm", false)?);
    }
    progress.finish_and_clear();

    let report = Report::new(&cold, &prefetched, &warm, eviction).beside_inexact(&inexact);
    if args.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print!("{report}");
    }
    if let Some(profiles) = inexact_profiles.filter(|_| !report.is_exact) {
        rig.replace_profiles(profiles);
    }
    if let Some(path) = &args.output {
        exchange::write(&rig.export(), Some(path))?;
    }
    if args.import {
        let held = exchange::send(rig.export(), &args.socket)?;
        tracing::info!("the daemon has taken {}", count(held as u64, "profile"));
    }
    Ok(())
}
