//! `prefetchd simulate`: compares models on a trace.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::num::NonZeroU64;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use std::time::Duration;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::config::ModelKind;
use crate::config::{self, Config};
use crate::simulate::html::Page;
use crate::simulate::report::Report;
use crate::simulate::sweep::{self, Axis};
use crate::simulate::{Capacity, Device, Simulation, Timing};
use crate::trace::{ASSUMED_SIZE, Reader};
use crate::types::Bytes;
use crate::types::text::escape;

const DEFAULT_CACHES: [Capacity; 3] =
    [Capacity::Files(25), Capacity::Files(100), Capacity::Files(400)];

const EXAMPLES: &str = "\
Examples:
  prefetchd simulate build.jsonl.gz --html build.html
  prefetchd simulate build.jsonl.gz --model pcm --order 1,2,3 --threshold 0.05,0.1 --suggest
  prefetchd simulate build.jsonl.gz --cache-size 64MiB --timed --disk hdd";

/// Compare the models on a trace
///
/// Replays the trace through the daemon's own models, against an LRU cache of whole files.
/// Needs no privileges.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// JSON Lines, plain or gzip; - reads standard input
    trace: PathBuf,
    /// A model to run [default: all]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    model: Vec<ModelKind>,
    /// A cache of this many files [default: 25,100,400]
    #[arg(long, value_name = "N", value_delimiter = ',')]
    cache_files: Vec<NonZeroU64>,
    /// A cache of this size, like 64MiB
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = size)]
    cache_size: Vec<Bytes>,
    /// Filter the trace through a plain LRU of this many files first
    #[arg(long, value_name = "N")]
    client_cache_files: Option<NonZeroU64>,
    /// Take parameters from this configuration file, not from the defaults
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    /// Also write a page of plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print the configuration that did best, in place of the table
    #[arg(long)]
    suggest: bool,
    #[command(flatten)]
    sweeps: Sweeps,
    #[command(flatten)]
    timed: Timed,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Sweeps (each takes a list, like 1,2,3)")]
struct Sweeps {
    /// The least chance that auto, ppm, pcm and graph act on
    #[arg(long, value_name = "CHANCE", value_delimiter = ',')]
    threshold: Vec<f64>,
    /// The order of ppm and pcm
    #[arg(long, value_name = "N", value_delimiter = ',')]
    order: Vec<u32>,
    /// The partition size of auto and pcm
    #[arg(long, value_name = "N", value_delimiter = ',')]
    partition_nodes: Vec<u32>,
    /// The lookahead of graph
    #[arg(long, value_name = "N", value_delimiter = ',')]
    lookahead: Vec<u32>,
    /// The files in a group
    #[arg(long, value_name = "N", value_delimiter = ',')]
    group_size: Vec<u32>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Timed mode")]
struct Timed {
    /// Let reads take time, and report the time stalled
    #[arg(long)]
    timed: bool,
    /// The disk to model
    #[arg(long, requires = "timed", default_value = "cloud")]
    disk: DiskKind,
    /// Override the disk's latency, like 2ms
    #[arg(long, requires = "timed", value_name = "TIME", value_parser = humantime::parse_duration)]
    latency: Option<Duration>,
    /// Override what the disk reads in a second, like 200MB
    #[arg(long, requires = "timed", value_name = "SIZE", value_parser = size)]
    bandwidth: Option<Bytes>,
    /// Keep the recorded times while reads wait, as on a server with many users
    #[arg(long, requires = "timed")]
    open_loop: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum DiskKind {
    Hdd,
    Cloud,
    Ssd,
}

fn size(text: &str) -> Result<Bytes, String> {
    match config::parse_size(text)? {
        Bytes::ZERO => Err("it must be more than zero".into()),
        size => Ok(size),
    }
}

impl Sweeps {
    fn axes(&self) -> [Axis; 5] {
        fn axis<T: Copy + Into<toml::Value>>(
            option: &'static str,
            keys: &'static [&'static str],
            values: &[T],
        ) -> Axis {
            Axis { option, keys, values: values.iter().map(|&value| value.into()).collect() }
        }
        [
            axis("--threshold", &["threshold", "min_chance"], &self.threshold),
            axis("--order", &["order"], &self.order),
            axis("--partition-nodes", &["partition_nodes"], &self.partition_nodes),
            axis("--lookahead", &["lookahead"], &self.lookahead),
            axis("--group-size", &["size"], &self.group_size),
        ]
    }
}

impl Timed {
    fn timing(&self) -> Option<Timing> {
        let (megabytes_per_second, per_request_us, latency_us) = match self.disk {
            DiskKind::Hdd => (150, 8000, 0),
            DiskKind::Cloud => (125, 333, 1000),
            DiskKind::Ssd => (520, 12, 120),
        };
        let device = Device {
            bytes_per_second: self.bandwidth.unwrap_or(Bytes(megabytes_per_second * 1_000_000)),
            per_request: Duration::from_micros(per_request_us),
            latency: self.latency.unwrap_or(Duration::from_micros(latency_us)),
        };
        self.timed.then_some(Timing { device, is_open_loop: self.open_loop })
    }
}

impl Args {
    fn simulation(&self) -> anyhow::Result<Simulation> {
        let base = self
            .config
            .as_deref()
            .map(|path| config::load(Some(path)))
            .transpose()?
            .unwrap_or_default();
        let kinds = if self.model.is_empty() { ModelKind::value_variants() } else { &self.model };
        let mut configs = Vec::new();
        for model in sweep::expand(&base.model, kinds, &self.sweeps.axes())? {
            let config = Config { model, ..base.clone() };
            if !configs.contains(&config) {
                configs.push(config);
            }
        }
        let by_count = self.cache_files.iter().map(|files| Capacity::Files(files.get()));
        let mut caches: Vec<_> =
            by_count.chain(self.cache_size.iter().map(|size| Capacity::Bytes(size.0))).collect();
        caches.sort_unstable();
        caches.dedup();
        let caches = if caches.is_empty() { &DEFAULT_CACHES[..] } else { &caches };
        let client = self.client_cache_files.map(|files| Capacity::Files(files.get()));
        Ok(Simulation::new(&configs, caches, client, self.timed.timing()))
    }

    fn replay(&self, mut simulation: Simulation) -> anyhow::Result<Report> {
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
            simulation.feed(event);
        }
        progress.finish_and_clear();

        let trace = shown(&self.trace);
        if let Some(line) = reader.cut_short_at {
            eprintln!("warning: {trace}: line {line} is cut short; the lines before it are used");
        }
        let sizes_matter = self.timed.timed || !self.cache_size.is_empty();
        if sizes_matter && reader.lines_without_size > 0 {
            let lines = reader.lines_without_size;
            eprintln!("warning: {trace}: {lines} lines have no size; {ASSUMED_SIZE} is assumed");
        }
        simulation.finish().context("it holds no events; make a trace with `prefetchd record`")
    }
}

fn shown(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// The page names files, so it is as private as the trace.
fn write_page(path: &Path, page: &Page) -> io::Result<()> {
    let mut file =
        File::options().write(true).create(true).truncate(true).mode(0o600).open(path)?;
    file.write_all(page.to_string().as_bytes())
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let page = args.html.as_deref().and_then(identity);
    ensure!(
        page.is_none() || page != identity(&args.trace),
        "--html names the trace itself: choose another file"
    );

    let trace = shown(&args.trace);
    let mut report = args.replay(args.simulation()?).with_context(|| trace.clone())?;
    report.suggestion = report.best_as_toml().filter(|_| args.suggest);
    let text = match &report.suggestion {
        _ if args.json => serde_json::to_string_pretty(&report)? + "\n",
        Some(toml) => toml.clone(),
        None => report.to_string(),
    };
    // Neither output is lost because the other fails.
    let printed = io::stdout().write_all(text.as_bytes());
    if let Some(path) = &args.html {
        write_page(path, &Page { trace: &trace, report: &report })
            .with_context(|| format!("cannot write {}", shown(path)))?;
    }
    Ok(printed?)
}
