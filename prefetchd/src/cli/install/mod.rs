//! `prefetchd install`: the service for a binary that came from no package.

mod staging;
mod system;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::stat::{Mode, umask};

use self::system::{BINARY, BINARY_DIR, SERVICE, SHUTDOWN_SERVICE, System};
use crate::control::Failure;

/// Set this binary up as a systemd service, or remove it
///
/// Copies the binary to /usr/local/bin, then enables and starts the service. Run it again to
/// upgrade. The .deb and the .rpm do all this themselves.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo ./prefetchd install
  sudo ./prefetchd install --root /mnt/image
  sudo /usr/local/bin/prefetchd install --remove")]
pub struct Args {
    /// Stop the service and remove it, keeping the configuration and what was learned
    #[arg(long)]
    remove: bool,
    /// Work on the system image in this directory, and start or stop nothing
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let live = args.root.is_none();
    if live && !nix::unistd::geteuid().is_root() {
        bail!(Failure::Denied);
    }
    ensure!(
        !live || Path::new("/run/systemd/system").is_dir(),
        "systemd is not running here; have your init system start `prefetchd run`, \
         or pass --root / to write the files only"
    );
    let system = System::open(&args.root.unwrap_or_else(|| "/".into()))?;
    umask(Mode::from_bits_truncate(0o022));
    if args.remove { remove(&system, live) } else { install(&system, live) }
}

fn install(system: &System, live: bool) -> Result<()> {
    system.install(&fs::read("/proc/self/exe").context("cannot read this binary")?)?;
    println!("Installed {} and enabled {SERVICE}.", system.path(BINARY).display());
    for unit in system.operators_units() {
        println!("Kept your own {}, which applies instead.", unit.display());
    }
    if !live {
        return Ok(());
    }
    systemctl(&["daemon-reload"])?;
    systemctl(&["restart", SERVICE])?;
    // A start that systemd skips counts as a success.
    ensure!(
        systemctl(&["show", "--value", "--property=ConditionResult", SERVICE])?.trim() == "yes",
        "systemd skipped {SERVICE}: it does not start in a container, and WSL counts as one. \
         Install it on the host; `systemctl status {SERVICE}` names the unmet condition"
    );
    println!("Started it. See `prefetchd status`.");
    // This is sudo's PATH, which on RHEL lacks the directory.
    let path = env::var_os("PATH").unwrap_or_default();
    if !env::split_paths(&path).any(|directory| directory == Path::new(BINARY_DIR)) {
        println!("Root's PATH lacks {BINARY_DIR}, so write `sudo {BINARY}` for `sudo prefetchd`.");
    }
    Ok(())
}

fn remove(system: &System, live: bool) -> Result<()> {
    // A service that runs nevertheless is the package's.
    if !system.is_installed() {
        println!("Nothing to remove: `prefetchd install` has set up no service here.");
        return Ok(());
    }
    if live {
        // Units below a late mount were not loaded at boot, and so could not be stopped.
        systemctl(&["daemon-reload"])?;
        systemctl(&["stop", SERVICE, SHUTDOWN_SERVICE])?;
    }
    system.remove()?;
    if live {
        systemctl(&["daemon-reload"])?;
    }
    println!("Removed. /etc/prefetchd and /var/lib/prefetchd are kept.");
    Ok(())
}

/// Returns what it prints.
fn systemctl(arguments: &[&str]) -> Result<String> {
    let output = Command::new("systemctl").args(arguments).stderr(Stdio::inherit()).output();
    let output = output.context("cannot run systemctl")?;
    ensure!(
        output.status.success(),
        "`systemctl {}` failed; see `journalctl --unit {SERVICE}`",
        arguments.join(" ")
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
