//! What the engine and the threads of a running job share.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::types::{Bytes, Rank};

#[derive(Debug, Default)]
pub struct JobControl {
    is_cancelled: AtomicBool,
    has_stepped: AtomicBool,
    progress: AtomicU32,
    claimed_bytes: AtomicU64,
    fetched_bytes: AtomicU64,
}

impl JobControl {
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Relaxed);
    }

    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Relaxed)
    }

    /// The job asks this before each step, which also shows that it is not stuck.
    pub fn goes_on(&self) -> bool {
        self.has_stepped.store(true, Relaxed);
        !self.is_cancelled()
    }

    /// Whether it has taken a step since the last call.
    pub fn take_step(&self) -> bool {
        self.has_stepped.swap(false, Relaxed)
    }

    pub fn set_progress(&self, progress: Rank) {
        self.progress.store(progress.0, Relaxed);
    }

    /// How far the job's launch has come.
    pub fn progress(&self) -> Rank {
        Rank(self.progress.load(Relaxed))
    }

    /// Counts `more` against a strict budget, and returns what had been counted before.
    pub fn claim(&self, more: Bytes) -> Bytes {
        Bytes(self.claimed_bytes.fetch_add(more.0, Relaxed))
    }

    pub fn claimed(&self) -> Bytes {
        Bytes(self.claimed_bytes.load(Relaxed))
    }

    /// Returns the new total.
    pub fn note_fetched(&self, more: Bytes) -> Bytes {
        Bytes(self.fetched_bytes.fetch_add(more.0, Relaxed)) + more
    }

    pub fn fetched(&self) -> Bytes {
        Bytes(self.fetched_bytes.load(Relaxed))
    }
}
