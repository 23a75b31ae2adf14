//! One run of a command, timed from its exec.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::time::ClockId;

use super::Rig;
use super::cgroup::Cgroup;
use super::display::NextWindow;
use super::process::{Job, pause};

const LAUNCH_LIMIT: Duration = Duration::from_secs(300);
const WINDOW_POLL: Duration = Duration::from_millis(4);

pub struct Launch<'a> {
    job: Job,
    started_seconds: f64,
    /// Emptied at the end.
    cgroup: Option<&'a Cgroup>,
    log: PathBuf,
    /// Ends the launch of a program that does not exit.
    window: Option<NextWindow>,
}

impl<'a> Launch<'a> {
    /// Starts a command with no network, and in a chroot if `root` is given.
    pub fn start(
        rig: &Rig,
        mut command: Command,
        root: Option<&Path>,
        cgroup: &'a Cgroup,
    ) -> Result<Self> {
        let log = rig.scratch("launch.log");
        command.stdout(Stdio::null()).stderr(File::create(&log)?);
        cgroup.admit(&mut command)?;
        rig.disconnect(&mut command)?;

        // Entering a cgroup can take many milliseconds, so the child starts the clock itself.
        let (mut stamped, mut stamp) = std::io::pipe()?;
        let root = root.map(Path::to_owned);
        let enter = move || {
            if let Some(root) = &root {
                nix::unistd::chroot(root)?;
                nix::unistd::chdir("/tmp")?;
            }
            stamp.write_all(&monotonic_seconds()?.to_ne_bytes())
        };
        // SAFETY: only system calls, and the benchmark has no other thread to hold a lock.
        unsafe { command.pre_exec(enter) };
        let job = Job::spawn(&mut command)?;
        let mut started = [0; 8];
        stamped.read_exact(&mut started)?;
        let started_seconds = f64::from_ne_bytes(started);
        Ok(Self { job, started_seconds, cgroup: Some(cgroup), log, window: None })
    }

    pub fn ending_at(mut self, window: NextWindow) -> Self {
        self.window = Some(window);
        self
    }

    pub fn seconds_so_far(&self) -> Result<f64> {
        Ok(monotonic_seconds()? - self.started_seconds)
    }

    /// Spares what the command has put in the background.
    pub fn leave_running(mut self) {
        self.cgroup = None;
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        let exited = self.job.has_ended()?;
        let Some(window) = &self.window else { return Ok(exited) };
        ensure!(!exited, "the program exited without a window");
        window.is_mapped()
    }

    /// The seconds from exec to exit, or to the window.
    pub fn finish(mut self) -> Result<f64> {
        self.wait().with_context(|| format!("launch failed\n{}", tail(&self.log)))?;
        self.seconds_so_far()
    }

    fn wait(&mut self) -> Result<()> {
        if self.window.is_none() {
            return self.job.wait(LAUNCH_LIMIT);
        }
        let start = Instant::now();
        while !self.has_ended()? {
            ensure!(start.elapsed() < LAUNCH_LIMIT, "no window after {LAUNCH_LIMIT:?}");
            pause(WINDOW_POLL)?;
        }
        Ok(())
    }
}

impl Drop for Launch<'_> {
    /// Stragglers would keep the image mounted.
    fn drop(&mut self) {
        let _ = self.cgroup.map(Cgroup::kill_all);
    }
}

/// The last lines of a log.
pub fn tail(log: &Path) -> String {
    let text = String::from_utf8_lossy(&fs::read(log).unwrap_or_default()).into_owned();
    let lines: Vec<_> = text.lines().collect();
    lines[lines.len().saturating_sub(10)..].join("\n")
}

fn monotonic_seconds() -> nix::Result<f64> {
    Ok(Duration::from(ClockId::CLOCK_MONOTONIC.now()?).as_secs_f64())
}
