//! `prefetchd simulate`: tries settings, or compares models, on a trace.

mod disk;
mod files;
mod pages;
mod whole_files;

use self::disk::DiskOptions;
use self::files::Files;
use self::pages::PageOptions;
use self::whole_files::WholeFileOptions;

const EXAMPLES: &str = "\
Examples:
  prefetchd simulate day.jsonl.gz --pages --disk hdd --html day.html
  prefetchd simulate day.jsonl.gz --pages --set prefetch.min_chance=10%,30% --suggest
  prefetchd simulate build.jsonl.gz --model pcm --order 1,2,3 --threshold 0.05,0.1
  prefetchd simulate build.jsonl.gz --cache-size 64MiB --timed --disk hdd";

/// Try settings, or compare the models, on a trace
///
/// With --pages, runs the daemon's own engine against a modelled page cache and disk, and predicts
/// each launch's wait. Without it, compares the models on an LRU cache of whole files, as their
/// papers do. Needs no privileges.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, group = clap::ArgGroup::new("with_disk").args(["pages", "timed"]))]
pub struct Args {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    page_options: PageOptions,
    #[command(flatten)]
    disk: DiskOptions,
    #[command(flatten)]
    whole_file_options: Box<WholeFileOptions>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    args.files.check()?;
    if args.page_options.pages {
        args.page_options.run(&args.files, &args.disk)
    } else {
        args.whole_file_options.run(&args.files, &args.disk)
    }
}
