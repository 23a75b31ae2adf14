//! `prefetchd check`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::anyhow;
use serde::Serialize;

use super::style::print_json;
use crate::config::{self, Config, Filter};
use crate::observe::{self, Support};
use crate::sys::io_uring::ReadRing;
use crate::types::text::escape;

/// Show the effective configuration, and what this kernel supports
///
/// It needs no privileges and no daemon, and fails if the daemon could not run. What it prints is
/// itself a valid configuration file.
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
    support: Support,
    /// Which cheaper hook cannot be had. Only root can find out whether fexit is refused.
    fallback: Option<String>,
    /// Why files that are neighbours on a disk cannot be read in one request.
    io_uring_fallback: Option<String>,
    warnings: Vec<String>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = config::load(args.config.as_deref())?;
    Filter::new(&config)?.with_every_user_known()?;
    let files = config::sources(args.config.as_deref())?;
    let config_files = files.iter().map(|file| escape(file.as_os_str().as_bytes())).collect();
    let warnings = config.model.kind.warning().into_iter().collect();
    let (support, fallback) = (Support::detect(), observe::fallback());
    let io_uring_fallback = ReadRing::new(1).err().map(|reason| {
        format!("{reason}, so each file is asked for by fadvise, in a request of its own")
    });
    let report = Report { config_files, config, support, fallback, io_uring_fallback, warnings };
    if args.json {
        print_json(&report)?;
    } else {
        match report.config_files.as_slice() {
            [] => println!("# No configuration file: these are the defaults."),
            files => files.iter().for_each(|file| println!("# Read {file}")),
        }
        println!("\n{}", toml::to_string(&report.config)?);
        describe(&report.support);
        let fallbacks = report.fallback.iter().chain(&report.io_uring_fallback);
        fallbacks.for_each(|fallback| println!("# Note: {fallback}."));
        report.warnings.iter().for_each(|warning| println!("# Warning: {warning}."));
    }
    report.support.problem.map_or(Ok(()), |problem| Err(anyhow!(problem)))
}

/// As comments, and last, where the eye lands.
fn describe(support: &Support) {
    let verdict = if support.problem.is_none() { "is supported" } else { "is not supported" };
    println!("# Linux {} {verdict}.", support.kernel);
    let row = |present, name, purpose| {
        println!("#   {:<7} {name:<34} {purpose}", if present { "present" } else { "absent" });
    };
    row(support.btf, "BTF", "the layout of the kernel's structures");
    support.hooks.iter().for_each(|hook| row(hook.present, hook.name, hook.purpose));
    if !support.privileged {
        println!("# Running the daemon needs root.");
    }
}
