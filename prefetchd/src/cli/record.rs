//! `prefetchd record`: writes what the probes see as a trace.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::write::GzEncoder;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempPath;
use tokio::io::Interest;
use tokio::signal::unix::{SignalKind, signal};

use crate::observe::{LINGER, Observation, Observer, Repeats};
use crate::sys::invoker::Invoker;
use crate::sys::own_cgroup::OwnCgroup;
use crate::trace::{Anonymizer, Writer};
use crate::types::Bytes;
use crate::types::text::escape;
use crate::{config, daemon};

/// Writing JSON is slower than learning, so bursts need more room than in the daemon.
const RING_SIZE: Bytes = Bytes::mib(16);

/// More than the ring holds. Even in a flood, a signal is noticed after so many events.
const BATCH_EVENTS: usize = 1 << 19;

const EXAMPLES: &str = "\
Examples:
  sudo prefetchd record --output build.jsonl.gz -- make -j8
  sudo prefetchd record --output day.jsonl.gz --anonymize";

/// Write a trace of the machine, a cgroup or one command
///
/// Records until the command ends, or until interrupted. Only its owner can read the trace.
/// Under sudo, the command runs as the invoking user, and the trace is theirs.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The trace to write or replace; a name that ends in .gz is compressed
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// Record this cgroup v2 directory and those below it; a command then only sets how long
    #[arg(long, value_name = "DIR")]
    cgroup: Option<PathBuf>,
    /// Replace names and users with numbers, so that the trace can be shared
    #[arg(long)]
    anonymize: bool,
    /// Take exclusions from this configuration file, not from the daemon's
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Run this command, and record it and its children alone
    #[arg(last = true)]
    command: Vec<OsString>,
}

enum Output {
    Plain(File),
    Gzip(GzEncoder<File>),
}

impl Output {
    /// Always a new file, so that neither a link nor an old mode or descriptor gives it away.
    /// It is made at `draft`, to be renamed to `path`.
    fn create(draft: &Path, path: &Path, owner: Option<&Invoker>) -> Result<Self> {
        if let Ok(old) = fs::symlink_metadata(path) {
            ensure!(old.is_file(), "it is no regular file: choose another name");
        }
        let file = File::options().write(true).create_new(true).mode(0o600).open(draft)?;
        if let Some(Invoker(user)) = owner {
            fchown(&file, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        }
        Ok(match path.extension() {
            Some(extension) if extension == "gz" => {
                Self::Gzip(GzEncoder::new(file, Compression::fast()))
            }
            _ => Self::Plain(file),
        })
    }

    fn stream(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(file) => file,
            Self::Gzip(encoder) => encoder,
        }
    }

    fn close(self) -> io::Result<()> {
        match self {
            Self::Plain(file) => file.sync_all(),
            Self::Gzip(encoder) => encoder.finish()?.sync_all(),
        }
    }
}

/// The signals that end a recording.
struct Stop([tokio::signal::unix::Signal; 3]);

impl Stop {
    fn listen() -> io::Result<Self> {
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
            signal(SignalKind::hangup())?,
        ]))
    }

    async fn requested(&mut self) {
        let [interrupt, terminate, hangup] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    }
}

/// Copies events until the command ends or a signal comes.
async fn copy_events(
    observer: &mut Observer,
    mut anonymizer: Option<Anonymizer>,
    writer: &mut Writer<impl Write>,
    mut child: Option<&mut Child>,
    mut stop: Stop,
) -> io::Result<()> {
    let ring = daemon::watch(&*observer, Interest::READABLE)?;
    loop {
        let is_last = tokio::select! {
            biased;
            () = stop.requested() => true,
            ready = ring.readable() => { ready?.clear_ready(); false }
            () = tokio::time::sleep(LINGER) => false,
        };
        let has_ended =
            child.as_mut().map(|child| child.try_wait()).transpose()?.flatten().is_some();
        observer.begin_batch();
        for observation in std::iter::from_fn(|| observer.next_observation()).take(BATCH_EVENTS) {
            let Observation::Event(event) = observation else { continue };
            let event = match &mut anonymizer {
                Some(anonymizer) => anonymizer.disguise(event),
                None => Some(event),
            };
            event.map_or(Ok(()), |event| writer.write(&event))?;
        }
        if is_last || has_ended {
            return Ok(());
        }
    }
}

fn spawn(
    words: &[OsString],
    cgroup: Option<&OwnCgroup>,
    user: Option<&Invoker>,
) -> Result<Option<Child>> {
    let Some((program, arguments)) = words.split_first() else { return Ok(None) };
    let mut command = Command::new(program);
    command.args(arguments);
    cgroup.map(|cgroup| cgroup.enrol(&mut command)).transpose()?;
    user.map(|user| user.assume(&mut command)).transpose()?;
    Ok(Some(command.spawn().with_context(|| format!("cannot run {}", escape(program.as_bytes())))?))
}

async fn record(args: Args) -> Result<()> {
    let mut config = config::load(args.config.as_deref())?;
    config.learn.ring_size = config.learn.ring_size.max(RING_SIZE);
    config.learn.always_awake = true;
    config::Filter::new(&config)?.with_every_user_known()?;
    let (stop, invoker) = (Stop::listen()?, Invoker::find()?);
    let wants_own_cgroup = args.cgroup.is_none() && !args.command.is_empty();
    let own_cgroup = wants_own_cgroup.then(OwnCgroup::create).transpose()?;
    let watched = args.cgroup.as_deref().or(own_cgroup.as_ref().map(OwnCgroup::path));
    let mut observer = Observer::start(&config, watched, Repeats::Report)?;
    observer.await_probes()?;

    let name = escape(args.output.as_os_str().as_bytes());
    let cannot_write = || format!("cannot write {name}");
    // An earlier trace is replaced only once the command has started.
    let draft = args.output.with_added_extension(format!("{}.new", std::process::id()));
    let draft = TempPath::try_from_path(draft).with_context(cannot_write)?;
    let mut output =
        Output::create(&draft, &args.output, invoker.as_ref()).with_context(cannot_write)?;
    let mut writer = Writer::new(BufWriter::with_capacity(1 << 16, output.stream()));
    let mut child = spawn(&args.command, own_cgroup.as_ref(), invoker.as_ref())?;
    draft.persist(&args.output).with_context(cannot_write)?;
    if child.is_none() {
        tracing::info!("recording to {name}; Ctrl-C ends it");
    }
    let anonymizer = args.anonymize.then(Anonymizer::default);
    let copied = copy_events(&mut observer, anonymizer, &mut writer, child.as_mut(), stop).await;
    if let Some(child) = &mut child
        && child.try_wait()?.is_none()
    {
        kill(Pid::from_raw(child.id().cast_signed()), Signal::SIGTERM)?;
    }

    let (lines, left_out, lost) = (writer.lines, writer.left_out, observer.losses().dropped);
    let flushed = writer.finish().and_then(|mut buffer| buffer.flush());
    copied.and(flushed).and_then(|()| output.close()).with_context(cannot_write)?;
    tracing::info!("wrote {lines} opens and execs to {name}");
    if left_out > 0 {
        tracing::warn!("{left_out} events between opens did not fit their line and are missing");
    }
    if lost > 0 {
        tracing::warn!(
            "{lost} events came too fast and are missing: record less, or raise `[learn] ring_size`"
        );
    }
    if let Some(status) = child.map(|mut child| child.wait()).transpose()? {
        ensure!(status.success(), "the command failed ({status}); its trace is complete");
    }
    Ok(())
}

pub fn run(args: Args) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(record(args))
}
