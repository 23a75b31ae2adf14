//! `cargo xtask run`: builds the daemon and becomes it.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;

use anyhow::{Context, Result};

use crate::shell::as_root;
use crate::workspace::Daemon;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    /// Passed on to `prefetchd run`
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

pub fn run(args: Args) -> Result<()> {
    let daemon = Daemon::default().build()?;
    // Replacing this process, as cargo did before it, lets signals and the exit code through.
    let error = as_root(&daemon).arg("run").args(args.arguments).exec();
    Err(error).with_context(|| format!("cannot start {} as root", daemon.display()))
}
