//! Pauses a running daemon for the length of a trial. It would otherwise read for the runs that are
//! meant to be cold, and what it reads would count as touched in an exact profile.

use std::path::Path;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;

use crate::control::{self, Request, Response};

/// The pause is renewed while the trial lives, so it outlasts one that is killed by this at most.
const LENGTH: Duration = Duration::from_secs(30);

/// Resumes the daemon when dropped.
pub struct DaemonPause(Option<(Sender<()>, JoinHandle<()>)>);

impl DaemonPause {
    /// Does nothing if no daemon answers, or if an operator has paused it.
    pub fn begin(socket: &Path) -> Result<Self> {
        let status = control::ask(socket, &Request::Status);
        if !matches!(status, Ok(Response::Status(status)) if !status.paused) {
            return Ok(Self(None));
        }
        let (socket, pause) =
            (socket.to_owned(), Request::Pause { seconds: Some(LENGTH.as_secs_f64()) });
        control::ask(&socket, &pause)?;
        tracing::info!("the daemon is paused meanwhile");
        let (alive, ended) = channel();
        let renewer = thread::spawn(move || {
            // The daemon may have been stopped meanwhile.
            while ended.recv_timeout(LENGTH / 3) == Err(RecvTimeoutError::Timeout) {
                let _ = control::ask(&socket, &pause);
            }
            let _ = control::ask(&socket, &Request::Resume);
        });
        Ok(Self(Some((alive, renewer))))
    }
}

impl Drop for DaemonPause {
    fn drop(&mut self) {
        if let Some((alive, renewer)) = self.0.take() {
            drop(alive);
            let _ = renewer.join();
        }
    }
}
