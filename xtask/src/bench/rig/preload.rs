//! Debian's preload, confined to the image and tuned in its favour.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::Result;

use super::Rig;
use super::process::Job;

/// It looks at /proc once a cycle. Its default is 20 seconds, which no launch here would last.
pub const CYCLE: Duration = Duration::from_secs(1);

pub struct Preload {
    job: Job,
    state: PathBuf,
}

impl Preload {
    /// Starts from a copy of `state`, if it exists, with this share of memory to fill.
    pub fn start(rig: &Rig, state: &Path, memory_percent: u64) -> Result<Self> {
        let directory = rig.new_directory("preload")?;
        let (config, own_state) = (directory.join("preload.conf"), directory.join("state"));
        if state.exists() {
            fs::copy(state, &own_state)?;
        }
        let (cycle, image) = (CYCLE.as_secs(), rig.cache.path("mnt/"));
        let image = image.display();
        fs::write(
            &config,
            format!(
                "[model]\ncycle = {cycle}\nminsize = 100000\n\
                 memtotal = {memory_percent}\nmemfree = 0\nmemcached = 0\n\
                 [system]\nmapprefix = {image};!/\nexeprefix = {image};!/\n"
            ),
        )?;
        let mut command = rig.cache.tool("usr/sbin/preload")?;
        command.args(["--foreground", "--nice", "0", "--logfile", ""]);
        command.arg("--conffile").arg(config).arg("--statefile").arg(&own_state);
        command.stdout(Stdio::null()).stderr(Stdio::null());
        rig.prefetchers.admit(&mut command)?;
        Ok(Self { job: Job::spawn(&mut command)?, state: own_state })
    }

    /// Stops it, and returns the file with what it has learned.
    pub fn stop(mut self) -> Result<PathBuf> {
        self.job.terminate()?;
        Ok(self.state)
    }
}
