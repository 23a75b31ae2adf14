//! Reads the trace, and writes the results.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::config::{self, Config};
use crate::trace::{ASSUMED_SIZE, Reader};
use crate::types::text::escape;
use crate::types::{Bytes, Event};

pub const NO_EVENTS: &str = "it holds no events; make a trace with `prefetchd record`";

/// What both modes take.
#[derive(clap::Args)]
pub struct Files {
    /// JSON Lines, plain or gzip; - reads standard input
    trace: PathBuf,
    /// Take settings from this configuration file, not from the defaults
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    pub json: bool,
    /// Also write a page of plots
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Print the configuration that is worth advising, in place of the table
    #[arg(long)]
    pub suggest: bool,
}

pub fn parse_size(text: &str) -> Result<Bytes, String> {
    match config::parse_size(text)? {
        Bytes::ZERO => Err("it must be more than zero".into()),
        size => Ok(size),
    }
}

fn shown(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

impl Files {
    pub fn trace_name(&self) -> String {
        shown(&self.trace)
    }

    pub fn check(&self) -> anyhow::Result<()> {
        let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        let page = self.html.as_deref().and_then(identity);
        ensure!(
            page.is_none() || page != identity(&self.trace),
            "--html names the trace itself: choose another file"
        );
        Ok(())
    }

    pub fn base_config(&self) -> anyhow::Result<Config> {
        let loaded = self.config.as_deref().map(|path| config::load(Some(path)));
        Ok(loaded.transpose()?.unwrap_or_default())
    }

    pub fn read_trace(
        &self,
        sizes_matter: bool,
        mut take: impl FnMut(Event),
    ) -> anyhow::Result<()> {
        let (input, length): (Box<dyn Read>, _) = if self.trace == Path::new("-") {
            (Box::new(io::stdin()), 0)
        } else {
            (Box::new(File::open(&self.trace)?), fs::metadata(&self.trace)?.len())
        };
        let template =
            if length > 0 { "{wide_bar} {percent}%, {eta} left" } else { "{bytes} read" };
        let progress = ProgressBar::new(length).with_style(ProgressStyle::with_template(template)?);
        let progress = progress.with_finish(ProgressFinish::AndClear);
        let mut reader = Reader::new(progress.wrap_read(input))?;
        while let Some(event) = reader.next_event()? {
            take(event);
        }
        progress.finish_and_clear();

        if let Some(line) = reader.cut_short_at {
            self.warn(format!("line {line} is cut short; the lines before it are used"));
        }
        if sizes_matter && reader.lines_without_size > 0 {
            let lines = reader.lines_without_size;
            self.warn(format!("{lines} lines have no size; {ASSUMED_SIZE} is assumed"));
        }
        Ok(())
    }

    pub fn warn(&self, about_trace: impl Display) {
        eprintln!("warning: {}: {about_trace}", self.trace_name());
    }

    /// Neither output is lost because the other fails.
    pub fn write(&self, text: &str, document: &impl Display) -> anyhow::Result<()> {
        let printed = io::stdout().write_all(text.as_bytes());
        if let Some(path) = &self.html {
            write_private(path, &document.to_string())
                .with_context(|| format!("cannot write {}", shown(path)))?;
        }
        Ok(printed?)
    }
}

/// The page names files, so it is as private as the trace.
fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.write_all(text.as_bytes())
}
