//! A job in progress on the real machine.

use std::sync::{Arc, Once, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::leases::Leased;
use super::limits::OwnerLimits;
use super::memory::Reading;
use super::places::Places;
use super::shared::Shared;
use crate::plan::pace::RECHECK;
use crate::plan::{Job, JobReport, Machine, Milestone, Threads};
use crate::predict::Item;
use crate::sys::view::{Opened, View};
use crate::sys::{clock, threads};
use crate::types::{Reach, Timestamp, Unopened};

pub struct Task {
    pub job: Job,
    pub shared: Arc<Shared>,
    pub places: Places,
    pub limits: OwnerLimits,
    pub start: Instant,
    pub links_checked: Once,
    pub reading: OnceLock<Reading>,
    report: Mutex<JobReport>,
    leased: Mutex<Option<(Instant, Leased)>>,
    tell: Box<dyn Fn(Milestone) + Send + Sync>,
}

impl Task {
    pub fn new(
        job: Job,
        shared: Arc<Shared>,
        host: View,
        tell: Box<dyn Fn(Milestone) + Send + Sync>,
    ) -> Self {
        Self {
            places: Places::new(&job, host),
            job,
            shared,
            limits: OwnerLimits::default(),
            start: Instant::now(),
            links_checked: Once::new(),
            reading: OnceLock::new(),
            report: Mutex::default(),
            leased: Mutex::default(),
            tell,
        }
    }

    pub fn goes_on(&self) -> bool {
        self.job.control.goes_on()
    }

    /// Takes over from the jobs of enclosing launches, if they would read its files under looser
    /// terms than its own program has.
    pub fn claim_own_files(&mut self) {
        if self.job.enclosing.is_empty() {
            return;
        }
        let (job, terms) = (&self.job, self.limits.terms(&self.job));
        let looser = job.enclosing.iter().filter(|it| it.leave_if_stricter(&job.forecast, &terms));
        if looser.count() > 0 {
            self.job.under_way.clear();
        }
    }

    /// Until the probes are live, each new list takes milliseconds, so one serves for [`RECHECK`].
    pub fn leased(&self) -> Leased {
        let mut held = self.leased.lock();
        held.take_if(|(taken, _)| taken.elapsed() > RECHECK);
        let (_, leased) = held.get_or_insert_with(|| {
            let leased = self.shared.leased();
            (Instant::now(), leased)
        });
        Arc::clone(leased)
    }

    pub fn open_file(&self, item: &Item, reach: Reach) -> Result<Opened, Unopened> {
        self.places.open(item, reach, &self.leased())
    }
}

impl Machine for Task {
    fn job(&self) -> &Job {
        &self.job
    }

    fn report(&self) -> MutexGuard<'_, JobReport> {
        self.report.lock()
    }

    fn tell(&self, milestone: Milestone) {
        (self.tell)(milestone);
    }
}

impl Threads for Task {
    fn now(&self) -> Timestamp {
        clock::now()
    }

    async fn sleep(&self, time: Duration) {
        std::thread::sleep(time);
    }

    async fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        mutex.lock()
    }

    async fn run(&self, threads: usize, work: impl AsyncFn() + Sync) {
        threads::run(threads, || threads::complete(work()));
    }
}
