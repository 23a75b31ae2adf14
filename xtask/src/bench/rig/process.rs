//! Child processes and waits that end on Ctrl-C, so that destructors clean up.

use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigHandler, Signal, kill, killpg, signal};
use nix::unistd::Pid;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);
const TICK: Duration = Duration::from_millis(200);

pub fn catch_interrupts() -> Result<()> {
    extern "C" fn note(_: i32) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    for fatal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { signal(fatal, SigHandler::Handler(note)) }?;
    }
    Ok(())
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub fn pause(length: Duration) -> Result<()> {
    let start = Instant::now();
    while let Some(left) = length.checked_sub(start.elapsed()) {
        check_interrupt()?;
        std::thread::sleep(left.min(TICK));
    }
    Ok(())
}

pub fn wait_until(
    what: &str,
    limit: Duration,
    mut done: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let start = Instant::now();
    while !done()? {
        ensure!(start.elapsed() < limit, "waited {limit:?} in vain for {what}");
        pause(Duration::from_millis(25))?;
    }
    Ok(())
}

/// The number after a label at the start of a line, as in the files of /proc.
pub fn field(text: &str, label: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

/// A child in a process group of its own, killed when dropped.
pub struct Job {
    child: Child,
    pidfd: OwnedFd,
    name: String,
}

impl Job {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        command.process_group(0).stdin(Stdio::null());
        // SAFETY: prctl is a plain system call, safe between fork and exec.
        unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
        let child = command.spawn().with_context(|| format!("cannot run {name}"))?;
        // SAFETY: pidfd_open takes no pointers.
        let pidfd = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, child.id(), 0) })?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(Self { child, pidfd: unsafe { OwnedFd::from_raw_fd(pidfd as i32) }, name })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// A child that has failed is an error.
    pub fn has_ended(&mut self) -> Result<bool> {
        let Some(status) = self.child.try_wait()? else { return Ok(false) };
        ensure!(status.success(), "{} ended with {status}", self.name);
        Ok(true)
    }

    /// Returns the moment that the child ends.
    pub fn wait(&mut self, limit: Duration) -> Result<()> {
        let start = Instant::now();
        while !self.has_ended()? {
            check_interrupt()?;
            ensure!(start.elapsed() < limit, "{} still runs after {limit:?}", self.name);
            let mut ended = [PollFd::new(self.pidfd.as_fd(), PollFlags::POLLIN)];
            match poll(&mut ended, TICK.as_millis() as u16) {
                Ok(_) | Err(Errno::EINTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Waits for a child that stops itself.
    pub fn await_stop(&mut self) -> Result<()> {
        let status = format!("/proc/{}/status", self.pid());
        wait_until("a workload to be ready", Duration::from_secs(60), || {
            ensure!(!self.has_ended()?, "{} ended early", self.name);
            Ok(std::fs::read_to_string(&status)?.contains("State:\tT"))
        })
    }

    pub fn resume(&self) -> Result<()> {
        Ok(kill(self.pid(), Signal::SIGCONT)?)
    }

    pub fn terminate(&mut self) -> Result<()> {
        if !self.has_ended()? {
            kill(self.pid(), Signal::SIGTERM)?;
        }
        self.wait(Duration::from_secs(60))
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = killpg(self.pid(), Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}
