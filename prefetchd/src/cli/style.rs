//! How reports look on a terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use clap::builder::styling::Style;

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

/// A line of a report, after a label in a column of its own.
pub fn field(label: &str, value: impl Display) -> String {
    format!("{} {value}\n", bold(format_args!("{label:<13}")))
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

/// No more exact than a glance ranges.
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
