//! `prefetchd explain`.

use std::cmp::Reverse;
use std::ffi::OsString;

use super::launch_table::{container, launch_table};
use super::place::Place;
use super::socket::wrong_answer;
use super::style::{self, bold, count, print_json, shortened, wrapped};
use super::target;
use crate::control::{Profile, ProfileFile, Request, Response, Service};
use crate::types::Bytes;

const LARGEST_FILES: usize = 12;
/// Of the columns before a file's path.
const FIGURES_WIDTH: usize = 32;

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
    place: Place,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let request = Request::Explain(target::resolve(&args.program));
    let Response::Explanation(explanation) = args.place.ask(request)? else {
        return Err(wrong_answer());
    };
    if args.json {
        return print_json(&explanation);
    }
    let mut sections: Vec<_> =
        explanation.profiles.iter().map(|profile| describe(profile, &args)).collect();
    if explanation.more_profiles > 0 {
        let more = count(explanation.more_profiles as u64, "older profile");
        sections.push(format!("It also has {more}, for other arguments, directories or users."));
    }
    sections.extend(explanation.services.iter().map(|it| describe_service(it, &args)));
    if !explanation.recent_launches.is_empty() {
        sections.push(launch_table(&explanation.recent_launches));
    }
    sections.extend(explanation.notes.iter().map(|note| wrapped(note, 0)));
    println!("{}", sections.join("\n\n"));
    Ok(())
}

fn describe(profile: &Profile, args: &Args) -> String {
    let files = &profile.files;
    let planned: Bytes = files.iter().map(|file| file.planned_bytes).sum();
    let size: Bytes = files.iter().map(|file| file.size_bytes).sum();
    let columns = style::columns();
    let command = [Some(&profile.program), profile.subject.as_ref()].into_iter().flatten();
    let command: Vec<_> = command.map(|path| shortened(path, columns)).collect();
    let mut lines = vec![bold(wrapped(&command.join(" "), 0))];
    let mut say = |sentence: String| lines.push(format!("  {}", wrapped(&sentence, 2)));
    let place = profile.sandbox.as_ref().map(|label| container(label, &profile.names));
    let place = place.map_or(String::new(), |it| format!(", last in {it}"));
    let launches = count(profile.launches.into(), "launch");
    say(format!("{launches} by {}{place}.", args.place.user_name(profile.user)));
    say(format!(
        "Plans {planned} of {size} in {}, and {}.",
        count(files.len() as u64, "file"),
        count(profile.lookups as u64, "look-up"),
    ));
    if let Some(limit) = &profile.cut_short_by {
        say(format!("Learning its last launch was cut short by {limit}."));
    }
    if let Some(ahead) = &profile.anticipation {
        say(format!(
            "Expected ({}) because {}: {} anticipated, {} of it used.",
            ahead.chance, ahead.reason, ahead.anticipated_bytes, ahead.used_bytes
        ));
    }
    lines.extend(file_table(files, args.all));
    lines.join("\n")
}

fn describe_service(service: &Service, args: &Args) -> String {
    let (program, user) =
        (shortened(&service.program, style::columns()), args.place.user_name(service.user));
    let mut lines = vec![bold(wrapped(&format!("{program}, as a service of {user}"), 0))];
    if service.streams > 0 {
        let files = count(service.streams as u64, "file");
        lines.push(format!("  Knows what it streams after {files}."));
    }
    if !service.working_set.is_empty() {
        let size: Bytes = service.working_set.iter().map(|file| file.planned_bytes).sum();
        let files = count(service.working_set.len() as u64, "file");
        lines.push(format!("  Has a working set of {size} in {files}."));
        lines.extend(file_table(&service.working_set, args.all));
    }
    lines.join("\n")
}

fn file_table(held: &[ProfileFile], all: bool) -> Vec<String> {
    let (mut files, columns) = (Vec::from_iter(held), style::columns());
    if !all {
        files.sort_by_key(|file| Reverse(file.planned_bytes));
        files.truncate(LARGEST_FILES);
    }
    let mut lines = vec![bold("  CHANCE    PLANNED       SIZE  FILE")];
    lines.extend(files.iter().map(|file| {
        let path = shortened(&file.path, columns.saturating_sub(FIGURES_WIDTH));
        format!("  {:>6} {:>10} {:>10}  {path}", file.chance, file.planned_bytes, file.size_bytes)
    }));
    if files.len() < held.len() {
        lines.push(format!("  and {} more, which --all lists", held.len() - files.len()));
    }
    lines
}
