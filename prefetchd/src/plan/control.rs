//! What the engine and the threads of a running job share.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::predict::Forecast;
use crate::types::{Bytes, FileId, IoPriority};

/// What a job's program is held to.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    pub priority: IoPriority,
    /// The cgroups that limit its memory or its I/O.
    pub cgroups: Vec<PathBuf>,
}

impl Terms {
    pub fn are_stricter_than(&self, other: &Self) -> bool {
        self.priority < other.priority || self.cgroups.iter().any(|it| !other.cgroups.contains(it))
    }
}

/// A source's hold on a job. Dropping it cancels the job.
pub struct JobHandle(Arc<JobControl>);

impl JobHandle {
    pub(super) fn new(control: &Arc<JobControl>) -> Self {
        Self(Arc::clone(control))
    }

    pub fn control(&self) -> &Arc<JobControl> {
        &self.0
    }
}

impl Drop for JobHandle {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

#[derive(Debug, Default)]
pub struct JobControl {
    is_cancelled: AtomicBool,
    has_stepped: AtomicBool,
    is_stuck: AtomicBool,
    claimed_bytes: AtomicU64,
    fetched_bytes: AtomicU64,
    terms: Mutex<Terms>,
    /// The forecasts of launches inside the job's own that read for themselves.
    left: Mutex<Vec<Arc<Forecast>>>,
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

    /// Cancels a job that takes no step. Other jobs no longer give way to it.
    pub fn give_up(&self) {
        self.is_stuck.store(true, Relaxed);
        self.cancel();
    }

    pub fn is_stuck(&self) -> bool {
        self.is_stuck.load(Relaxed)
    }

    pub fn set_terms(&self, terms: Terms) {
        *self.terms.lock() = terms;
    }

    /// Leaves the files of `forecast` to a launch inside the job's own, if that is held to stricter
    /// `terms`, as after `ionice` in a script. Returns whether it is.
    pub fn leave_if_stricter(&self, forecast: &Arc<Forecast>, terms: &Terms) -> bool {
        let is_stricter = terms.are_stricter_than(&self.terms.lock());
        let mut left = self.left.lock();
        if is_stricter && !left.iter().any(|it| Arc::ptr_eq(it, forecast)) {
            left.push(Arc::clone(forecast));
        }
        is_stricter
    }

    pub fn has_left(&self, file: FileId) -> bool {
        self.left.lock().iter().any(|forecast| forecast.get(file).is_some())
    }

    /// Counts `more` against a strict budget, and returns what had been counted before.
    pub fn claim(&self, more: Bytes) -> Bytes {
        Bytes(self.claimed_bytes.fetch_add(more.0, Relaxed))
    }

    pub fn claimed(&self) -> Bytes {
        Bytes(self.claimed_bytes.load(Relaxed))
    }

    /// Returns what had been fetched before.
    pub fn note_fetched(&self, more: Bytes) -> Bytes {
        Bytes(self.fetched_bytes.fetch_add(more.0, Relaxed))
    }

    pub fn fetched(&self) -> Bytes {
        Bytes(self.fetched_bytes.load(Relaxed))
    }
}
