//! `prefetchd pause` and `prefetchd resume`.

use std::time::Duration;

use super::socket::Socket;
use crate::control::Request;

/// Stop reading ahead, but go on learning
///
/// A pause ends with `resume`, after its duration, or when the daemon restarts.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd pause
  sudo prefetchd pause 30m")]
pub struct PauseArgs {
    /// For how long, such as 90s or 2h [default: until resumed]
    #[arg(value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    #[command(flatten)]
    socket: Socket,
}

/// End a pause
#[derive(clap::Args)]
pub struct ResumeArgs {
    #[command(flatten)]
    socket: Socket,
}

pub fn pause(args: PauseArgs) -> anyhow::Result<()> {
    let seconds = args.duration.map(|duration| duration.as_secs_f64());
    args.socket.ask(&Request::Pause { seconds })?;
    match args.duration {
        Some(duration) => println!("Paused for {}.", humantime::format_duration(duration)),
        None => println!("Paused until `prefetchd resume`."),
    }
    Ok(())
}

pub fn resume(args: ResumeArgs) -> anyhow::Result<()> {
    args.socket.ask(&Request::Resume)?;
    println!("Resumed.");
    Ok(())
}
