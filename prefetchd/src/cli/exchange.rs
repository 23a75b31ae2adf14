//! `prefetchd export` and `prefetchd import`, with the daemon or straight on a state directory.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::socket::{Socket, wrong_answer};
use super::style::count;
use super::target;
use crate::config::{self, Config, Filter};
use crate::control::{Request, Response, select};
use crate::predict::Learned;
use crate::state::{Document, Store};
use crate::types::{Bytes, Timestamp};

/// With its envelope, this fits in a request to the daemon.
const MAX_DOCUMENT: Bytes = Bytes::mib(60);
const HOMES: [&str; 5] = ["/home", "/root", "/var/home", "/var/roothome", "/run/user"];

/// Write programs' profiles, for other machines to import
///
/// The file holds paths, sizes and page ranges, but no device or inode numbers.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd export --output profiles.json
  sudo prefetchd export javac g++ | ssh root@runner prefetchd import -")]
pub struct ExportArgs {
    /// Names or paths of programs or scripts [default: all]
    #[arg(value_name = "PROGRAM")]
    programs: Vec<OsString>,
    /// Where to write [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Keep the files and programs in home directories
    #[arg(long)]
    include_home: bool,
    #[command(flatten)]
    place: Place,
}

/// Merge exported profiles, so that a first launch is already fast
///
/// What this machine has learned well is kept, and its exclusions apply.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo prefetchd import profiles.json
  sudo prefetchd import profiles.json --state-dir /mnt/image/var/lib/prefetchd")]
pub struct ImportArgs {
    /// A file from `export`, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    place: Place,
}

#[derive(clap::Args)]
struct Place {
    #[command(flatten)]
    socket: Socket,
    /// Work on this state directory, which no daemon may be using
    #[arg(long, value_name = "DIR", conflicts_with = "socket")]
    state_dir: Option<PathBuf>,
    /// The configuration that goes with --state-dir [default: this machine's]
    #[arg(long, value_name = "FILE", requires = "state_dir")]
    config: Option<PathBuf>,
}

pub fn export(args: ExportArgs) -> anyhow::Result<()> {
    let targets: Vec<_> = args.programs.iter().map(|typed| target::resolve(typed)).collect();
    let mut document = match &args.place.state_dir {
        Some(directory) => {
            ensure!(directory.is_dir(), "there is no state directory {}", directory.display());
            let config = config::load(args.place.config.as_deref())?;
            let (_, learned) = open(directory, &config)?;
            let mut document = Document::export(&learned, &select(&learned, &targets)?);
            document.exclude(&Filter::new(&config)?.with_every_user_known()?);
            document
        }
        None => match args.place.socket.ask(&Request::Export(targets))? {
            Response::Exported(document) => document,
            _ => return Err(wrong_answer()),
        },
    };
    let found = document.profile_count();
    ensure!(found > 0, "nothing has been learned yet");
    if !args.include_home {
        let homes = homes(&fs::read_to_string("/etc/passwd").unwrap_or_default());
        document.retain_paths(|path| {
            !homes.iter().any(|home| Path::new(OsStr::from_bytes(path)).starts_with(home))
        });
    }
    let kept = document.profile_count();
    ensure!(kept > 0, "those programs are in home directories: give --include-home");

    write(&document, args.output.as_deref())?;
    eprintln!("Exported {}.", count(kept as u64, "profile"));
    if kept < found {
        eprintln!("Left out {} of programs in home directories.", found - kept);
    }
    Ok(())
}

pub fn import(args: ImportArgs) -> anyhow::Result<()> {
    let failed = || format!("cannot import {}", args.file.display());
    let document = read(&args.file).with_context(failed)?;
    let offered = document.profile_count();
    let held = match &args.place.state_dir {
        Some(directory) => {
            let config = config::load(args.place.config.as_deref())?;
            let (mut store, mut learned) = open(directory, &config)?;
            let snapshot = document
                .into_snapshot(&Filter::new(&config)?.with_every_user_known()?)
                .with_context(failed)?;
            let keys = snapshot.keys();
            learned.merge(snapshot, Timestamp::default());
            store.save(&learned.snapshot(Timestamp::default())).with_context(failed)?;
            learned.commands().intersection(&keys).count()
        }
        None => send(document, &args.place.socket).with_context(failed)?,
    };
    println!("Imported {}.", count(held as u64, "profile"));
    if held < offered {
        println!("Left out {}: excluded, or beyond the limits under [learn].", offered - held);
    }
    Ok(())
}

/// To standard output, unless there is a `path`.
pub fn write(document: &Document, path: Option<&Path>) -> anyhow::Result<()> {
    let json = serde_json::to_string(document)? + "\n";
    ensure!(
        json.len() as u64 <= MAX_DOCUMENT.0,
        "that is over {MAX_DOCUMENT}: name fewer programs"
    );
    let Some(path) = path else { return Ok(io::stdout().write_all(json.as_bytes())?) };
    (File::options().write(true).create(true).truncate(true).mode(0o600).open(path))
        .and_then(|mut file| file.write_all(json.as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Returns how many of its profiles the daemon then holds.
pub fn send(document: Document, socket: &Socket) -> anyhow::Result<usize> {
    match socket.ask(&Request::Import(document))? {
        Response::Imported { profiles } => Ok(profiles),
        _ => Err(wrong_answer()),
    }
}

fn open(directory: &Path, config: &Config) -> anyhow::Result<(Store, Learned)> {
    let mut store = Store::open(directory)?;
    let mut learned = Learned::new(config);
    if let Some(snapshot) = store.load() {
        learned.merge(snapshot, Timestamp::default());
    }
    Ok((store, learned))
}

fn read(path: &Path) -> anyhow::Result<Document> {
    let input: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let decoded = DecodeReaderBytesBuilder::new().strip_bom(true).build(input);
    let mut json = Vec::new();
    decoded.take(MAX_DOCUMENT.0 + 1).read_to_end(&mut json)?;
    ensure!(json.len() as u64 <= MAX_DOCUMENT.0, "it is larger than {MAX_DOCUMENT}");
    Document::parse(str::from_utf8(&json).context("it is not UTF-8 text")?)
}

/// The usual places, and wherever else people's accounts have theirs.
fn homes(passwd: &str) -> Vec<PathBuf> {
    let listed = passwd.lines().filter_map(|line| {
        let [_, _, user, _, _, home, _] = line.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        let is_a_person = (1000..=60_000).contains(&user.parse::<u32>().ok()?);
        (is_a_person && home.len() > 1).then(|| fs::canonicalize(home).unwrap_or(home.into()))
    });
    HOMES.iter().map(PathBuf::from).chain(listed).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn homes_are_peoples_and_not_services() {
        let found = homes("bin:x:2:2::/bin:\nann:x:1000:1000::/srv/ann:/bin/sh\nci:x:1001:1::/:\n");
        assert_eq!(found[HOMES.len()..], [Path::new("/srv/ann")]);
    }
}
