//! `prefetchd run`.

use std::path::PathBuf;

use super::socket::Socket;
use crate::daemon;

pub const DEFAULT_STATE_DIR: &str = "/var/lib/prefetchd";

/// Run the daemon, in the foreground
///
/// SIGHUP reloads the configuration. SIGTERM and SIGINT save what was learned, and exit.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd run
  sudo prefetchd run --dry-run --cgroup /sys/fs/cgroup/user.slice")]
pub struct Args {
    /// The configuration [default: /etc/prefetchd/prefetchd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where what was learned is kept
    #[arg(long, value_name = "DIR", default_value = DEFAULT_STATE_DIR)]
    state_dir: PathBuf,
    #[command(flatten)]
    socket: Socket,
    /// Watch only this cgroup v2 directory and those below it
    #[arg(long, value_name = "DIR")]
    cgroup: Option<PathBuf>,
    /// Learn and report, but read nothing
    #[arg(long)]
    dry_run: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    daemon::run(daemon::Options {
        config_file: args.config,
        state_dir: args.state_dir,
        socket: args.socket.path,
        cgroup: args.cgroup,
        dry_run: args.dry_run,
    })
}
