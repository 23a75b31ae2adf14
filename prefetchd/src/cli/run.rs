//! `prefetchd run`.

use std::path::{self, Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::socket::Socket;
use crate::config;
use crate::daemon::{self, pod};

pub const DEFAULT_STATE_DIR: &str = "/var/lib/prefetchd";

/// Run the daemon, in the foreground
///
/// SIGHUP reloads the configuration. SIGTERM and SIGINT save what was learned, and exit.
/// In a pod it joins the host's namespaces, and reloads whenever its configuration changes.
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
    /// Join the host, and find the daemon's own files under this directory
    #[arg(long, hide = true)]
    pod_root: Option<PathBuf>,
}

pub fn run(mut args: Args) -> Result<()> {
    if let Some(root) = &args.pod_root {
        for path in args.config.iter_mut().chain([&mut args.state_dir, &mut args.socket.path]) {
            *path = pod::path_in(root, &path::absolute(&path)?);
        }
        pod::join_host()?;
    } else if pod::must_join_host(args.cgroup.is_some())? {
        let mut daemon = Command::new(std::env::current_exe()?);
        daemon.args(std::env::args_os().skip(1));
        daemon.arg(format!("--pod-root=/proc/{}/root", std::process::id()));
        let config =
            path::absolute(args.config.as_deref().unwrap_or(Path::new(config::DEFAULT_FILE)))?;
        std::process::exit(pod::supervise(&mut daemon, config.parent().unwrap_or(&config))?);
    }
    daemon::run(daemon::Options {
        config_file: args.config,
        state_dir: args.state_dir,
        socket: args.socket.path,
        cgroup: args.cgroup,
        dry_run: args.dry_run,
        pod_root: args.pod_root,
    })
}
