//! The way to the daemon, for the commands that ask it something.

use std::path::PathBuf;

use anyhow::anyhow;

use crate::control::{self, Request, Response};

pub const DEFAULT_SOCKET: &str = "/run/prefetchd/control.sock";

// Flattened into each command that talks to the daemon. A doc comment would become their help.
#[derive(clap::Args)]
pub struct Socket {
    /// The daemon's control socket
    #[arg(long = "socket", id = "socket", value_name = "PATH", default_value = DEFAULT_SOCKET)]
    pub path: PathBuf,
}

impl Socket {
    pub fn ask(&self, request: &Request) -> anyhow::Result<Response> {
        control::ask(&self.path, request)
    }
}

pub fn wrong_answer() -> anyhow::Error {
    anyhow!("the daemon answered another question: restart it after an upgrade")
}
