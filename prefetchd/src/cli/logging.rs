//! The log goes to standard error: with syslog levels if that is the journal, else for people.

use std::io::{self, Write};
use std::{env, fmt};

use clap::builder::styling::{AnsiColor, Style};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use super::style;

pub fn start() {
    let level = env::var("PREFETCHD_LOG").ok().filter(|name| !name.is_empty());
    let parsed = level.map_or(Ok(LevelFilter::INFO), |name| name.parse());
    tracing_subscriber::fmt()
        .with_max_level(*parsed.as_ref().unwrap_or(&LevelFilter::INFO))
        .with_writer(io::stderr)
        // Reporting a closed standard error, on standard error, would panic.
        .log_internal_errors(false)
        .event_format(Reader::detect())
        .init();
    if parsed.is_err() {
        tracing::warn!("PREFETCHD_LOG is ignored: use error, warn, info, debug or trace");
    }
}

/// Says why the command failed, whatever the log level.
pub fn last_words(error: &anyhow::Error) {
    let text = Reader::detect().entry(Level::ERROR, &format!("{error:#}"));
    let _ = io::stderr().write_all(text.as_bytes());
}

#[derive(Clone, Copy)]
enum Reader {
    Journal,
    Person { colour: bool },
}

impl Reader {
    /// The variable is inherited, so it counts only if it names our own standard error.
    fn detect() -> Self {
        let ours = nix::sys::stat::fstat(io::stderr())
            .map(|stream| format!("{}:{}", stream.st_dev, stream.st_ino));
        match (env::var("JOURNAL_STREAM"), ours) {
            (Ok(journal), Ok(ours)) if journal == ours => Self::Journal,
            _ => Self::Person { colour: style::wants_colour(&io::stderr()) },
        }
    }

    fn entry(self, level: Level, message: &str) -> String {
        let (priority, label, hue) = match level {
            Level::ERROR => (3, "error: ", AnsiColor::Red),
            Level::WARN => (4, "warning: ", AnsiColor::Yellow),
            Level::INFO => (6, "", AnsiColor::White),
            _ => (7, "debug: ", AnsiColor::Blue),
        };
        match self {
            Self::Journal => message.lines().map(|line| format!("<{priority}>{line}\n")).collect(),
            Self::Person { colour } => {
                let style = if colour { hue.on_default().bold() } else { Style::new() };
                format!("{style}{label}{style:#}{message}\n")
            }
        }
    }
}

impl<S, N> FormatEvent<S, N> for Reader
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        writer.write_str(&self.entry(*event.metadata().level(), &message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_journal_gets_a_level_on_every_line() {
        assert_eq!(Reader::Journal.entry(Level::WARN, "one\ntwo"), "<4>one\n<4>two\n");
        assert_eq!(Reader::Person { colour: false }.entry(Level::WARN, "one"), "warning: one\n");
    }
}
