//! `prefetchd explain`.

use std::cmp::Reverse;
use std::ffi::OsString;

use super::socket::{Socket, wrong_answer};
use super::style::{bold, count, print_json, seconds};
use super::target;
use crate::control::{Launch, Profile, Request, Response};
use crate::types::Bytes;

const LARGEST_FILES: usize = 12;

/// Show what is known of a program, or why nothing is known or done
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd explain gimp
  sudo prefetchd explain --all ./report.py
  sudo prefetchd explain boot")]
pub struct Args {
    /// The name or path of a program or a script
    program: OsString,
    /// List every file, in order of first use, and not only the largest
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let request = Request::Explain(target::resolve(&args.program));
    let Response::Explanation(explanation) = args.socket.ask(&request)? else {
        return Err(wrong_answer());
    };
    if args.json {
        return print_json(&explanation);
    }
    let mut sections: Vec<_> =
        explanation.profiles.iter().map(|profile| describe(profile, args.all)).collect();
    if explanation.more_profiles > 0 {
        let more = count(explanation.more_profiles as u64, "older profile");
        sections.push(format!("It also has {more}, for other arguments, directories or users."));
    }
    if !explanation.recent_launches.is_empty() {
        sections.push(launch_table(&explanation.recent_launches).join("\n"));
    }
    sections.extend(explanation.notes);
    println!("{}", sections.join("\n\n"));
    Ok(())
}

fn describe(profile: &Profile, all: bool) -> String {
    let mut files: Vec<_> = profile.files.iter().collect();
    let planned: Bytes = files.iter().map(|file| file.planned_bytes).sum();
    let size: Bytes = files.iter().map(|file| file.size_bytes).sum();
    let command = [Some(profile.program.as_str()), profile.subject.as_deref()];
    let command: Vec<_> = command.into_iter().flatten().collect();
    let launches = count(profile.launches.into(), "launch");
    let mut lines = vec![
        format!("{} (user {}, {launches})", bold(command.join(" ")), profile.user.0),
        format!(
            "  Plans {planned} of {size} in {}, and {}.",
            count(files.len() as u64, "file"),
            count(profile.lookups as u64, "look-up"),
        ),
    ];
    if let Some(ahead) = &profile.anticipation {
        lines.push(format!(
            "  Expected ({}) because {}: {} anticipated, {} of it used.",
            ahead.chance, ahead.reason, ahead.anticipated_bytes, ahead.used_bytes
        ));
    }
    if !all {
        files.sort_by_key(|file| Reverse(file.planned_bytes));
        files.truncate(LARGEST_FILES);
    }
    lines.push(bold("  CHANCE    PLANNED       SIZE  FILE"));
    lines.extend(files.iter().map(|file| {
        format!(
            "  {:>6} {:>10} {:>10}  {}",
            file.chance, file.planned_bytes, file.size_bytes, file.path
        )
    }));
    if files.len() < profile.files.len() {
        lines.push(format!("  and {} more, which --all lists", profile.files.len() - files.len()));
    }
    lines.join("\n")
}

/// A heading, and a line for each launch.
pub(super) fn launch_table(launches: &[Launch]) -> Vec<String> {
    let row = |[ago, pid, read, used, late]: [&str; 5], outcome: &str, program: &str| {
        format!("{ago:>7} {pid:>7} {read:>10} {used:>10} {late:>10}  {outcome:<14} {program}")
    };
    let heading = bold(row(["AGO", "PID", "PREFETCHED", "USED", "LATE"], "OUTCOME", "PROGRAM"));
    let lines = launches.iter().map(|launch| {
        let settled = |size: Bytes| if launch.in_progress { "-".into() } else { size.to_string() };
        let figures = [
            seconds(launch.seconds_ago),
            launch.pid.0.to_string(),
            launch.prefetched_bytes.to_string(),
            settled(launch.used_bytes),
            settled(launch.late_bytes),
        ];
        row(figures.each_ref().map(String::as_str), &launch.outcome, &launch.program)
    });
    [heading].into_iter().chain(lines).collect()
}
