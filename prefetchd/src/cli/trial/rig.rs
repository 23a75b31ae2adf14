//! Runs the command under the engine, and makes it cold again.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tokio::sync::mpsc::UnboundedReceiver;

use super::report::{Eviction, Sample, Unevicted};
use crate::config::{Config, Filter};
use crate::daemon::{Engine, Message};
use crate::fetch::Policy;
use crate::invoker::Invoker;
use crate::observe::{self, OwnCgroup};
use crate::predict::Kind;
use crate::types::{Bytes, Probability};

const TURN_MS: u8 = 10;
/// The unit of `ru_inblock`.
const BLOCK_BYTES: u64 = 512;

pub struct Rig {
    command: Vec<OsString>,
    engine: Engine,
    messages: UnboundedReceiver<Message>,
    /// Caught, so that the cgroup is removed on the way out.
    signals: SignalFd,
    cgroup: OwnCgroup,
}

impl Rig {
    pub fn new(command: Vec<OsString>) -> Result<Self> {
        observe::require_privileges()?;
        let caught = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        caught.thread_block()?;
        let signals =
            SignalFd::with_flags(&caught, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        let mut config = Config::default();
        config.anticipate.enabled = false;
        let cgroup = OwnCgroup::create()?;
        let policy = Policy { filter: Filter::new(&config)?, config, is_dry_run: false };
        let (mut engine, messages) = Engine::start(policy, Some(cgroup.path()))?;
        engine.await_probes()?;
        Ok(Self { command, engine, messages, signals, cgroup })
    }

    pub fn launch(&mut self, prefetches: bool) -> Result<Sample> {
        if prefetches {
            self.engine.resume()
        } else {
            self.engine.pause(None)
        }
        let name = self.command[0].display().to_string();
        let mut command = Command::new(&self.command[0]);
        command
            .args(&self.command[1..])
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.cgroup.enrol(&mut command)?;
        if let Some(invoker) = Invoker::find()? {
            invoker.assume(&mut command)?;
        }

        let (read_before, start) = (self.bytes_read()?, Instant::now());
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot run {name}: check its name and its path"))?;
        let pid = nix::unistd::Pid::from_raw(child.id().cast_signed());
        let waiter =
            std::thread::spawn(move || child.wait().map(|status| (status, start.elapsed())));
        while !waiter.is_finished() || self.engine.active_jobs() > 0 {
            self.turn().inspect_err(|_| {
                // It may have exited already.
                let _ = nix::sys::signal::kill(pid, Signal::SIGTERM);
            })?;
        }
        let (status, time): (_, Duration) =
            waiter.join().map_err(|_| anyhow!("lost track of {name}"))??;
        ensure!(status.success(), "{name} failed ({status}): run it by itself to see why");
        self.turn()?;
        self.engine.predictor.end_all_launches();
        self.turn()?;
        Ok(Sample { time, read: self.bytes_read()?.saturating_sub(read_before) })
    }

    fn turn(&mut self) -> Result<()> {
        poll(&mut [PollFd::new(self.engine.observer.as_fd(), PollFlags::POLLIN)], TURN_MS)?;
        self.engine.turn();
        while let Ok(message) = self.messages.try_recv() {
            self.engine.take(message);
        }
        ensure!(self.signals.read_signal()?.is_none(), "interrupted");
        Ok(())
    }

    /// By the command, and for it.
    fn bytes_read(&self) -> Result<Bytes> {
        let blocks = getrusage(UsageWho::RUSAGE_CHILDREN)?.block_reads()
            + getrusage(UsageWho::RUSAGE_SELF)?.block_reads();
        Ok(Bytes(blocks.cast_unsigned() * BLOCK_BYTES))
    }

    /// Evicts every file that the command has been seen to read.
    pub fn evict(&mut self) -> Eviction {
        let mut files = foldhash::HashMap::default();
        for key in self.engine.predictor.profiles().map(|(key, _)| key).collect::<Vec<_>>() {
            let Some(forecast) = self.engine.predictor.forecast(key) else { continue };
            for item in forecast
                .items()
                .iter()
                .filter(|item| item.kind == Kind::File && !item.needs.is_empty())
            {
                let pages: &mut crate::types::PageSet = files.entry(item.name.clone()).or_default();
                pages.extend(item.pages_above(Probability::NEVER).ranges().iter().copied());
            }
        }
        let names: Vec<_> = files.keys().cloned().collect();
        self.engine.fetcher.open_each(
            Arc::clone(self.engine.observer.mounts()),
            &names,
            |name, file| {
                file.evict();
                files.entry(name.clone()).and_modify(|used| {
                    let gone = file.missing(used);
                    *used = used.ranges().iter().flat_map(|&range| gone.missing(range)).collect();
                });
            },
        );
        let kept = files.into_iter().filter(|(_, pages)| !pages.is_empty());
        let mut unevicted: Vec<_> = kept
            .map(|(name, pages)| Unevicted { path: name.to_string(), bytes: pages.bytes() })
            .collect();
        unevicted.sort_by(|a, b| (b.bytes, &a.path).cmp(&(a.bytes, &b.path)));
        Eviction { files: names.len(), unevicted }
    }
}
