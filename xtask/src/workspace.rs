//! Where things are in the checkout, and how the daemon is built.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::shell::Run;

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask lies inside the workspace")
}

pub fn target_dir() -> PathBuf {
    root().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// The cargo that started this task, at the root of the workspace.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.current_dir(root());
    // `cargo run` describes xtask in these. Build scripts that watch them would run again.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// Which daemon a task works with. Flatten it into the task's arguments.
#[derive(clap::Args, Clone, Default)]
pub struct Daemon {
    /// Use this prefetchd binary instead of building a release one
    #[arg(long, value_name = "FILE")]
    pub binary: Option<PathBuf>,
}

impl Daemon {
    /// The binary's absolute path, after building it if none was given.
    pub fn build(&self) -> Result<PathBuf> {
        if let Some(binary) = &self.binary {
            anyhow::ensure!(binary.is_file(), "--binary {}: no such file", binary.display());
            return Ok(std::path::absolute(binary)?);
        }
        cargo().args(["build", "--locked", "--release", "--package", "prefetchd"]).run()?;
        Ok(target_dir().join("release/prefetchd"))
    }
}
