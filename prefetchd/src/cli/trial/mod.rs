//! `prefetchd try`: what prefetching would gain for one command, on this machine.
//!
//! It runs the daemon's own engine, on a cgroup that holds the command alone.

mod activity;
mod descendants;
mod exact;
mod pause;
mod read_ahead;
mod report;
mod rig;
mod runs;
mod stopwatch;
mod tasks;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

pub use self::read_ahead::hold as hold_read_ahead;
pub use self::runs::Trial;
pub use self::stopwatch::{Finish, Subject};
use super::exchange;
use super::socket::Socket;
use super::style::count;
use crate::control::Request;
use crate::sys::invoker::Invoker;

/// Measure what prefetching would gain for a command
///
/// Learns the command, then times it cold, prefetched and warm, several times in turn. It needs
/// root, but no daemon and no configuration. Under sudo the command runs as you. A daemon that is
/// running is paused meanwhile.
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

const READY_TIMEOUT: Duration = Duration::from_secs(120);

pub fn run(args: Args) -> Result<()> {
    if args.import {
        // So that a daemon that is not running is noticed before the runs, and not after.
        args.socket.ask(&Request::Status)?;
    }
    let has_check = args.ready.is_some();
    let subject = Subject {
        command: args.command,
        user: Invoker::find()?,
        ready: args.ready,
        finish: if has_check { Some(Finish::Ready) } else { args.until },
        timeout: args.timeout.or(has_check.then_some(READY_TIMEOUT)),
    };
    let trial = Trial { subject, rounds: args.rounds, is_exact: args.exact };
    let (report, document) = trial.run(&args.socket.path)?;
    if args.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print!("{report}");
    }
    if let Some(path) = &args.output {
        exchange::write(&document, Some(path))?;
    }
    if args.import {
        let held = exchange::send(document, &args.socket)?;
        tracing::info!("the daemon has taken {}", count(held as u64, "profile"));
    }
    Ok(())
}
