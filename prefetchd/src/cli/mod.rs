//! The command line: one file for each command, or family of them.

mod bake;
mod check;
mod exchange;
mod explain;
mod forget;
mod install;
mod launch_table;
mod list;
mod logging;
mod manual;
mod pause;
mod place;
mod record;
mod replay_boot;
mod run;
mod simulate;
mod socket;
mod status;
mod style;
mod system_root;
mod target;
mod top;
mod trial;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use nix::sys::signal::{SigHandler, Signal, signal};

use crate::config;
use crate::control::Failure;

const EPILOGUE: &str = "\
Examples:
  sudo prefetchd try -- gimp --version   What would this command gain?
  prefetchd status                       Is the daemon doing anything?
  sudo prefetchd explain gimp            What does it know of this program?

Exit codes:
  0   Success
  1   Failure
  2   Wrong usage
  3   The daemon is not running
  4   Only root may ask that of the daemon
  78  The configuration is wrong";

/// Makes cold programs start like warm ones
///
/// prefetchd learns which parts of which files each program uses, and reads them into the page
/// cache before the program asks.
#[derive(Parser)]
#[command(name = "prefetchd", version, after_help = EPILOGUE, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(run::Args),
    Try(trial::Args),
    Status(status::Args),
    Top(top::Args),
    List(list::Args),
    Explain(explain::Args),
    Forget(forget::Args),
    Pause(pause::PauseArgs),
    Resume(pause::ResumeArgs),
    Export(exchange::ExportArgs),
    Import(exchange::ImportArgs),
    Bake(bake::Args),
    Check(check::Args),
    Install(install::Args),
    Record(record::Args),
    Simulate(simulate::Args),
    /// Read from a network or FUSE filesystem for the daemon
    #[command(hide = true)]
    FetchRemote,
    /// Read what the last boot has read, for the initramfs
    #[command(hide = true)]
    ReplayBoot,
    /// Keep read-ahead off for `try --exact`, until standard input closes
    #[command(hide = true)]
    HoldReadAhead {
        settings: Vec<PathBuf>,
    },
    /// Write the manual pages into a directory
    #[command(hide = true)]
    Manual {
        directory: PathBuf,
    },
    /// Print a shell's completions
    #[command(hide = true)]
    Completions {
        shell: clap_complete::Shell,
    },
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Run(args) => run::run(args),
            Self::Try(args) => trial::run(args),
            Self::FetchRemote => crate::fetch::serve_remote(),
            Self::ReplayBoot => replay_boot::run(),
            Self::HoldReadAhead { settings } => trial::hold_read_ahead(&settings),
            Self::Status(args) => status::run(args),
            Self::Top(args) => top::run(args),
            Self::List(args) => list::run(args),
            Self::Explain(args) => explain::run(args),
            Self::Forget(args) => forget::run(args),
            Self::Pause(args) => pause::pause(args),
            Self::Resume(args) => pause::resume(args),
            Self::Export(args) => exchange::export(args),
            Self::Import(args) => exchange::import(args),
            Self::Bake(args) => bake::run(args),
            Self::Check(args) => check::run(args),
            Self::Install(args) => install::run(args),
            Self::Record(args) => record::run(args),
            Self::Simulate(args) => simulate::run(args),
            Self::Manual { directory } => manual::write(Cli::command(), &directory),
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut Cli::command(), "prefetchd", &mut io::stdout());
                Ok(())
            }
        }
    }

    /// Whether the command has work to finish even when nobody reads its output.
    fn outlives_its_reader(&self) -> bool {
        matches!(
            self,
            Self::Run(_)
                | Self::Try(_)
                | Self::Bake(_)
                | Self::Record(_)
                | Self::HoldReadAhead { .. }
        )
    }
}

pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    if !command.outlives_its_reader() {
        // Rust ignores SIGPIPE, which would turn `prefetchd status | head -1` into a panic.
        // SAFETY: the default action runs no code of ours.
        let _ = unsafe { signal(Signal::SIGPIPE, SigHandler::SigDfl) };
    }
    logging::start();
    let Err(error) = command.run() else { return ExitCode::SUCCESS };
    logging::last_words(&error);
    ExitCode::from(match error.downcast_ref() {
        Some(Failure::NotRunning(_)) => 3,
        Some(Failure::Denied) => 4,
        None if error.is::<config::Invalid>() => 78,
        None => 1,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_tree_is_consistent() {
        Cli::command().debug_assert();
    }
}
