//! `prefetchd check`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde::Serialize;

use super::print_json;
use crate::config::{self, Config, Filter};
use crate::types::text::escape;

/// Show the effective configuration, and what this kernel supports
///
/// It needs no privileges and no daemon. What it prints is itself a valid configuration file.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  prefetchd check
  prefetchd check --config new.toml && sudo cp new.toml /etc/prefetchd/prefetchd.toml")]
pub struct Args {
    /// The configuration [default: /etc/prefetchd/prefetchd.toml, if it exists]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    config_files: Vec<String>,
    config: Config,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = config::load(args.config.as_deref())?;
    Filter::new(&config)?;
    let files = config::sources(args.config.as_deref())?;
    let config_files = files.iter().map(|file| escape(file.as_os_str().as_bytes())).collect();
    let report = Report { config_files, config };
    if args.json {
        return print_json(&report);
    }
    match report.config_files.as_slice() {
        [] => println!("# No configuration file: these are the defaults."),
        files => files.iter().for_each(|file| println!("# Read {file}")),
    }
    print!("\n{}", toml::to_string(&report.config)?);
    Ok(())
}
