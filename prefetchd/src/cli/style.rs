//! How reports look on a terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use clap::builder::styling::Style;
use nix::unistd::User;
use textwrap::core::display_width;
use textwrap::{Options, WordSplitter};

use crate::types::Uid;

/// See <https://no-color.org>.
pub fn wants_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_some_and(|terminal| terminal != "dumb")
}

pub fn bold(text: impl Display) -> String {
    let style = if wants_colour(&std::io::stdout()) { Style::new().bold() } else { Style::new() };
    format!("{style}{text}{style:#}")
}

/// How wide a report may be. Output for a file or a pipe is neither wrapped nor shortened.
pub fn columns() -> usize {
    let of_terminal = || Some(crossterm::terminal::size().ok()?.0.into());
    let asked = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
    let columns = io::stdout().is_terminal().then(of_terminal).flatten().or(asked);
    columns.filter(|&columns| columns > 0).unwrap_or(usize::MAX)
}

/// Breaks `text` between words, and indents all lines but the first.
pub fn wrapped(text: &str, indent: usize) -> String {
    let options = Options::new(columns().saturating_sub(indent).max(20)).break_words(false);
    let lines = textwrap::wrap(text, options.word_splitter(WordSplitter::NoHyphenation));
    lines.join(&format!("\n{:indent$}", ""))
}

/// `path` within `width` columns. What goes is marked, and is whole directories where it can be.
pub fn shortened(path: &str, width: usize) -> String {
    if display_width(path) <= width {
        return path.to_owned();
    }
    let tails = || path.char_indices().map(|(start, _)| &path[start..]);
    let fits = |tail: &&str| display_width(tail) < width;
    let tail = tails().filter(|tail| tail.starts_with('/')).find(fits);
    format!("…{}", tail.or_else(|| tails().find(fits)).unwrap_or_default())
}

/// Part of a report, after a label in a column of its own.
pub fn field(label: &str, value: impl Display) -> String {
    format!("{} {}\n", bold(format_args!("{label:<13}")), wrapped(&value.to_string(), 14))
}

pub fn user_name(user: Uid) -> String {
    let entry = User::from_uid(user.0.into()).ok().flatten();
    entry.map_or_else(|| user.0.to_string(), |entry| entry.name)
}

/// "1 file", "2 files", "3 launches".
pub fn count(number: u64, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with("ch") => "es",
        _ => "s",
    };
    format!("{number} {noun}{ending}")
}

/// No more exact than a glance needs.
pub fn seconds(seconds: f64) -> String {
    match seconds {
        ..0.01 => format!("{:.1} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        ..60.0 => format!("{seconds:.1} s"),
        _ => {
            let exact = humantime::format_duration(Duration::from_secs(seconds as u64)).to_string();
            exact.split(' ').take(2).collect::<Vec<_>>().join(" ")
        }
    }
}

pub fn percent(share: f32) -> String {
    format!("{:.0}%", share * 100.0)
}

pub fn print_json(report: &impl serde::Serialize) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", serde_json::to_string_pretty(report)?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shortened_path_cannot_pass_for_another() {
        assert_eq!(shortened("/usr/bin/python3", 16), "/usr/bin/python3");
        assert_eq!(shortened("/usr/bin/python3", 15), "…/bin/python3");
        assert_eq!(shortened("/usr/bin/python3", 6), "…thon3");
    }
}
