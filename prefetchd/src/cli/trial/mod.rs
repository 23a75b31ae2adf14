//! `prefetchd try`: what prefetching would gain for one command, on this machine.
//!
//! It runs the daemon's own engine, on a cgroup that holds the command alone.

mod activity;
mod descendants;
mod report;
mod rig;
mod stopwatch;
mod tasks;

use std::ffi::OsString;
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use self::report::{Report, Sample};
use self::rig::Rig;
use self::stopwatch::{Finish, Subject};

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
    let has_check = args.ready.is_some();
    let mut rig = Rig::new(Subject {
        command: args.command,
        ready: args.ready,
        finish: if has_check { Some(Finish::Ready) } else { args.until },
        timeout: args.timeout.or(has_check.then_some(READY_TIMEOUT)),
    })?;
    let runs = LEARNING_RUNS + 3 * args.rounds;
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
    let (mut cold, mut prefetched, mut warm) = (Vec::new(), Vec::new(), Vec::new());
    let mut eviction = Default::default();
    for _ in 0..args.rounds {
        rig.evict()?;
        cold.push(step(&mut rig, "cold", false)?);
        eviction = rig.evict()?;
        prefetched.push(step(&mut rig, "prefetched", true)?);
        warm.push(step(&mut rig, "warm", false)?);
    }
    progress.finish_and_clear();

    let report = Report::new(&cold, &prefetched, &warm, eviction);
    if args.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print!("{report}");
    }
    Ok(())
}
