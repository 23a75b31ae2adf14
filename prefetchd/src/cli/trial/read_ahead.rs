//! Turns read-ahead off for a while.
//!
//! A child process changes the settings, and restores them when its standard input closes. That
//! happens however this process ends, by SIGKILL too.

use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};
use nix::sys::signal::SigSet;

use crate::sys::pseudo_file;

pub struct ReadAheadOff(Child);

impl ReadAheadOff {
    pub fn new(settings: &[PathBuf]) -> Result<Self> {
        let mut command = Command::new("/proc/self/exe");
        command.arg("hold-read-ahead").args(settings).stdin(Stdio::piped()).stdout(Stdio::piped());
        // A kill of this process's group must not reach it.
        let mut off = Self(command.process_group(0).spawn()?);
        let is_off = off.0.stdout.take().and_then(|mut pipe| pipe.read_exact(&mut [0]).ok());
        is_off.context("cannot turn read-ahead off: --exact needs a writable /sys")?;
        Ok(off)
    }
}

impl Drop for ReadAheadOff {
    fn drop(&mut self) {
        // This closes its standard input first.
        let _ = self.0.wait();
    }
}

/// The child's side.
pub fn hold(settings: &[PathBuf]) -> Result<()> {
    SigSet::all().thread_block()?;
    let mut former = Vec::new();
    let mut hold = || -> Result<()> {
        for setting in settings {
            let kib: u32 = pseudo_file::value(setting)?;
            // Another trial may have turned it off, and will be the one to restore it.
            if kib > 0 {
                fs::write(setting, "0").with_context(|| setting.display().to_string())?;
                former.push((setting, kib));
            }
        }
        io::stdout().write_all(b"\n")?;
        io::copy(&mut io::stdin(), &mut io::sink())?;
        Ok(())
    };
    let held = hold();
    let restored = former.iter().map(|(setting, kib)| {
        let fix = || format!("cannot restore read-ahead: write {kib} to {}", setting.display());
        fs::write(setting, kib.to_string()).with_context(fix)
    });
    restored.fold(held, Result::and)
}
