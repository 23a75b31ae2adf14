//! The daemon's part in a boot: replaying its hints, keeping out of its way, and learning it.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::sync::mpsc::UnboundedSender;
use tracing::{debug, warn};

use crate::config::Policy;
use crate::fetch::{RootFilesystem, drop_excluded_names, learn_boot, replay_boot};
use crate::state::BootHintsFile;
use crate::sys::activity::Activity;
use crate::sys::pseudo_file::root;
use crate::sys::{clock, io_priority};
use crate::types::{BootHints, Bytes, IoPriority};

const LATEST_START: Duration = Duration::from_secs(300);
/// systemd makes this when it first allows logins.
const LOGINS_ALLOWED: &str = "/run/systemd/units/invocation:systemd-user-sessions.service";
/// Made by whichever replays the hints first: the initramfs's hook, or the daemon.
const REPLAYED: &str = "/run/prefetchd-boot-replayed";

/// A boot that reads this much beyond its hints has changed, or is loading a service's data.
const UNFORESEEN: Bytes = Bytes::mib(16);
/// CPUs that are idle for this share of [`INTERVAL`] have time to verify the probes. One busy CPU of
/// four leaves that much.
const IDLE_SHARE: f64 = 0.7;
const INTERVAL: Duration = Duration::from_millis(500);
/// A machine may never be idle.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub fn is_booting() -> bool {
    clock::uptime() < LATEST_START && Path::new(LOGINS_ALLOWED).symlink_metadata().is_err()
}

/// Does nothing the second time in one boot.
pub fn replay_once(hints: BootHints) -> Result<()> {
    match File::create_new(REPLAYED) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
        other => other.context(REPLAYED)?,
    };
    Ok(replay_boot(&RootFilesystem::open()?, hints)?)
}

/// A boot that is in progress.
pub struct Boot {
    file: BootHintsFile,
    /// Those that it began with.
    hints: Option<BootHints>,
    /// Takes the hints for the next boot.
    learned: UnboundedSender<BootHints>,
}

impl Boot {
    pub fn new(file: BootHintsFile, policy: &Policy, learned: UnboundedSender<BootHints>) -> Self {
        let complain = |error: &_| {
            warn!("{} is not used, since {error}; this boot replaces it", file.path().display());
        };
        let mut hints = file.load().inspect_err(complain).ok().flatten();
        hints.iter_mut().for_each(|hints| drop_excluded_names(hints, &policy.filter));
        Self { file, hints, learned }
    }

    pub fn has_hints(&self) -> bool {
        self.hints.is_some()
    }

    /// Replays the hints unless the initramfs has. Returns when the probes are worth loading: that
    /// takes CPU time, which a boot that finds its files cached is short of.
    pub async fn give_way(&self) {
        let Some(hints) = self.hints.clone() else { return };
        let (most_read, start) = (hints.bytes().scaled(1.25) + UNFORESEEN, Instant::now());
        replay_once(hints).unwrap_or_else(|error| warn!("cannot replay the boot: {error:#}"));
        let Ok(mut earlier) = Activity::read(root()) else { return };
        while earlier.read < most_read && start.elapsed() < LONGEST_WAIT {
            tokio::time::sleep(INTERVAL).await;
            match Activity::read(root()) {
                Ok(now) if now.idle_share_since(earlier) < IDLE_SHARE => earlier = now,
                _ => break,
            }
        }
        debug!("gave way to the boot for {:?}, which has read {}", start.elapsed(), earlier.read);
    }

    /// Finds the hints for the next boot. It needs a thread of its own.
    pub fn learn(self, policy: &Policy) {
        let path = self.file.path();
        let learn = || -> Result<()> {
            let filesystem = RootFilesystem::open()?;
            let directory = path.parent().unwrap_or(path).canonicalize()?;
            // The next boot would be well under way before they came within reach.
            if !filesystem.holds(directory.as_os_str().as_bytes()) {
                return Ok(self.file.remove()?);
            }
            io_priority::lower_to(IoPriority::IDLE);
            let hints = learn_boot(&filesystem, policy, self.hints.as_ref());
            // Nobody is listening any more only if the daemon is on its way out.
            let _ = self.learned.send(hints);
            Ok(())
        };
        learn().unwrap_or_else(|error| warn!("cannot learn the boot: {error:#}"));
    }
}
