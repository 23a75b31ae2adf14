//! How the engine steers a job that is running.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crate::types::Rank;

#[derive(Debug, Default)]
pub struct JobControl {
    is_cancelled: AtomicBool,
    progress: AtomicU32,
}

impl JobControl {
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    pub fn set_progress(&self, progress: Rank) {
        self.progress.store(progress.0, Relaxed);
    }

    /// How far the job's launch has come.
    pub fn progress(&self) -> Rank {
        Rank(self.progress.load(Relaxed))
    }
}
