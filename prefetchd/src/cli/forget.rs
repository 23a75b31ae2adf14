//! `prefetchd forget`.

use std::ffi::OsString;

use anyhow::bail;

use super::socket::{Socket, wrong_answer};
use super::style::count;
use super::target;
use crate::control::{Request, Response};

/// Forget a program, a file, a directory or everything
///
/// When it returns, no copy is left on disk either. What is forgotten is learned again when it is
/// next used; to prevent that, exclude it in the configuration.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd forget gimp
  sudo prefetchd forget /srv/secrets
  sudo prefetchd forget --all")]
pub struct Args {
    /// The name of a program or a script, or any path
    #[arg(value_name = "PROGRAM|PATH", required_unless_present = "all")]
    target: Option<OsString>,
    /// Forget everything
    #[arg(long, conflicts_with = "target")]
    all: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let request = match args.target {
        Some(typed) if typed.is_empty() => bail!("name a program or a path, or give --all"),
        Some(typed) => Request::Forget(target::resolve(&typed)),
        None => Request::ForgetAll,
    };
    match args.socket.ask(&request)? {
        Response::Forgotten { profiles: 0, files: 0 } => println!("Nothing was known of that."),
        Response::Forgotten { profiles, files } => {
            let (profiles, files) =
                (count(profiles as u64, "profile"), count(files as u64, "file"));
            println!("Forgot {profiles} and {files}.");
        }
        _ => return Err(wrong_answer()),
    }
    Ok(())
}
