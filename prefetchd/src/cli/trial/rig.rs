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
use crate::config::{Config, Policy};
use crate::daemon::Driver;
use crate::engine::Input;
use crate::observe;
use crate::predict::Kind;
use crate::sys::invoker::Invoker;
use crate::sys::own_cgroup::OwnCgroup;
use crate::types::{Bytes, PageSet, Probability};

const TURN_MS: u8 = 10;
/// The unit of `ru_inblock`.
const BLOCK_BYTES: u64 = 512;

pub struct Rig {
    command: Vec<OsString>,
    driver: Driver,
    answers: UnboundedReceiver<Input>,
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
        let (mut driver, answers) = Driver::start(Policy::new(config)?, Some(cgroup.path()))?;
        driver.await_probes()?;
        Ok(Self { command, driver, answers, signals, cgroup })
    }

    pub fn launch(&mut self, prefetches: bool) -> Result<Sample> {
        self.driver.tell(if prefetches { Input::Resume } else { Input::Pause(None) });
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
        while !waiter.is_finished() || self.driver.engine().active_jobs() > 0 {
            self.turn().inspect_err(|_| {
                // It may have exited already.
                let _ = nix::sys::signal::kill(pid, Signal::SIGTERM);
            })?;
        }
        let (status, time): (_, Duration) =
            waiter.join().map_err(|_| anyhow!("lost track of {name}"))??;
        ensure!(status.success(), "{name} failed ({status}): run it by itself to see why");
        self.turn()?;
        self.driver.tell(Input::EndLaunches);
        self.turn()?;
        Ok(Sample { time, read: self.bytes_read()?.saturating_sub(read_before) })
    }

    fn turn(&mut self) -> Result<()> {
        poll(&mut [PollFd::new(self.driver.observer().as_fd(), PollFlags::POLLIN)], TURN_MS)?;
        self.driver.turn();
        while let Ok(input) = self.answers.try_recv() {
            self.driver.tell(input);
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
    pub fn evict(&mut self) -> Result<Eviction> {
        let mut files = foldhash::HashMap::<_, PageSet>::default();
        let learned = self.driver.engine().learned();
        for (_, profile) in learned.profiles().iter() {
            for item in profile.forecast(learned.files()).items() {
                if item.kind == Kind::File && !item.ranges.is_empty() {
                    let pages = item.pages_above(Probability::NEVER);
                    files.entry(item.name.clone()).or_default().include(&pages);
                }
            }
        }
        let names: Vec<_> = files.keys().cloned().collect();
        let mounts = Arc::clone(self.driver.observer().mounts());
        self.driver.fetcher().open_each(mounts, &names, |name, file| {
            file.evict();
            files.entry(name.clone()).and_modify(|used| *used = used.without(&file.missing(used)));
        })?;
        let kept = files.into_iter().filter(|(_, pages)| !pages.is_empty());
        let mut unevicted: Vec<_> = kept
            .map(|(name, pages)| Unevicted { path: name.to_string(), bytes: pages.bytes() })
            .collect();
        unevicted.sort_by(|a, b| (b.bytes, &a.path).cmp(&(a.bytes, &b.path)));
        Ok(Eviction { files: names.len(), unevicted })
    }
}
