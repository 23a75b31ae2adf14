//! Runs the daemon's own [`plan::perform`] on the modelled kernel. A job is one future, which is
//! pending for as long as all of its threads would block.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::cache::Mapping;
use super::kernel::{LARGEST_REQUEST, Need, SharedKernel};
use super::volume;
use crate::plan::{
    self, Arrival, Conditions, Filesystem, Found, Gauges, Job, JobReport, Machine, MemoryState,
    Milestone, Names, OpenFile, Pages, Queue, Read, SURELY_AWAKE_FOR, Threads, cold,
};
use crate::predict::Item;
use crate::types::{
    Bytes, DeviceClass, Extent, Layout, PageRange, PageSet, Probability, Reach, Timestamp,
    Unopened, VolumeLayout, WatchId,
};

/// From the engine's command to the first read: a thread, a look at the cache, and a plan.
const START_DELAY: Duration = Duration::from_millis(1);
/// What a thread spends on a system call that does not wait.
const CALL_TIME: Duration = Duration::from_micros(10);

/// What passes between a job's future and its poller.
#[derive(Default)]
struct Signals {
    now: Timestamp,
    /// When the first sleeping thread wakes.
    wakes: Option<Timestamp>,
    is_announced: bool,
}

/// Each urgent job holds a copy of the inner count while it reads.
pub type UrgentJobs = Arc<Arc<()>>;

pub struct ModelledJob<'a> {
    future: Pin<Box<dyn Future<Output = JobReport> + 'a>>,
    signals: Arc<Mutex<Signals>>,
}

impl<'a> ModelledJob<'a> {
    pub fn new(
        job: Job,
        kernel: SharedKernel<'a>,
        urgent_jobs: UrgentJobs,
        now: Timestamp,
    ) -> Self {
        let signals = Signals { wakes: Some(now + START_DELAY), ..Signals::default() };
        let signals = Arc::new(Mutex::new(signals));
        let report = Mutex::default();
        let task = ModelledTask { job, kernel, urgent_jobs, signals: Arc::clone(&signals), report };
        Self { future: Box::pin(async move { plan::perform(&task).await }), signals }
    }

    pub fn wakes(&self) -> Timestamp {
        self.signals.lock().wakes.expect("a thread that waits for a lock waits for one that sleeps")
    }

    /// Whether the job has found its launch cold.
    pub fn is_announced(&self) -> bool {
        self.signals.lock().is_announced
    }

    /// Runs each thread until it blocks. Returns the report if that ends the job.
    pub fn advance(&mut self, now: Timestamp) -> Option<JobReport> {
        // The second round is for threads whose lock was released after their turn in the first.
        (0..2).find_map(|_| {
            let is_announced = self.is_announced();
            *self.signals.lock() = Signals { now, wakes: None, is_announced };
            match self.future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Ready(report) => Some(report),
                Poll::Pending => None,
            }
        })
    }
}

struct ModelledTask<'a> {
    job: Job,
    kernel: SharedKernel<'a>,
    urgent_jobs: UrgentJobs,
    signals: Arc<Mutex<Signals>>,
    report: Mutex<JobReport>,
}

impl ModelledTask<'_> {
    async fn sleep_until(&self, time: Timestamp) {
        let poll = |_: &mut Context| {
            let mut signals = self.signals.lock();
            if signals.now >= time {
                return Poll::Ready(());
            }
            signals.wakes = Some(signals.wakes.map_or(time, |other| other.min(time)));
            Poll::Pending
        };
        poll_fn(poll).await;
    }

    fn is_allowed(&self, item: &Item) -> bool {
        self.job.policy.filter.allows_path(&item.name.bytes)
    }
}

/// There is one filesystem, which is local and keeps its pages. Leases, cgroups and symlinks that
/// move are not modelled.
impl Machine for ModelledTask<'_> {
    fn job(&self) -> &Job {
        &self.job
    }

    fn report(&self) -> MutexGuard<'_, JobReport> {
        self.report.lock()
    }

    fn tell(&self, milestone: Milestone) {
        self.signals.lock().is_announced |= milestone == Milestone::Reading;
    }
}

impl Threads for ModelledTask<'_> {
    fn now(&self) -> Timestamp {
        self.signals.lock().now
    }

    async fn sleep(&self, time: Duration) {
        self.sleep_until(self.now() + time).await;
    }

    async fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        poll_fn(|_| mutex.try_lock().map_or(Poll::Pending, Poll::Ready)).await
    }

    async fn run(&self, threads: usize, work: impl AsyncFn() + Sync) {
        let mut threads: Vec<_> = (0..threads.max(1)).map(|_| Box::pin(work())).collect();
        let poll = |context: &mut Context| {
            threads.retain_mut(|thread| thread.as_mut().poll(context).is_pending());
            if threads.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        };
        poll_fn(poll).await;
    }
}

impl Names for ModelledTask<'_> {
    type Walk<'a>
        = ()
    where
        Self: 'a;

    fn look(&self, item: &Item, wanted: &PageSet) -> Result<Found, Unopened> {
        if !self.is_allowed(item) {
            return Err(Unopened::Excluded);
        }
        if !self.kernel.lock().is_name_cached(&item.name) {
            return Err(Unopened::NameNotCached);
        }
        let missing = self.missing(&Mapping::File(item.file), wanted);
        Ok(Found::File {
            stamp: None,
            lacks_pages: Some(!missing.is_empty()),
            watch: WatchId::ANY_FILE,
        })
    }

    async fn look_up<'a>(&'a self, item: &Item, (): &mut Self::Walk<'a>) {
        let blocks = self.kernel.lock().volume.metadata_for(&item.name);
        for block in blocks {
            let ready = self.kernel.lock().meet(Need::Metadata(block), self.now());
            self.sleep_until(ready).await;
        }
        self.sleep(CALL_TIME).await;
    }

    async fn open(&self, (): &(), item: &Item) -> Result<OpenFile<Mapping>, Unopened> {
        self.look_up(item, &mut ()).await;
        Ok(OpenFile { file: Mapping::File(item.file), size: item.size, watch: WatchId::ANY_FILE })
    }

    fn check_links(&self, _: Probability, _: Reach) {}

    fn survey(&self) -> Option<Layout> {
        let volume = self.kernel.lock().volume;
        let blocks = self.job.likely_items().flat_map(|(_, item)| volume.metadata_for(&item.name));
        let metadata = blocks.map(|block| PageRange::new(block.page, block.page.saturating_add(1)));
        let layout = VolumeLayout { uuid: volume::UUID, metadata: metadata.collect() };
        (!self.job.control.is_cancelled()).then(|| Layout { volumes: vec![layout] })
    }
}

impl Pages for ModelledTask<'_> {
    type Medium = ();
    type File = Mapping;
    type Receipt = Mapping;

    fn block_device((): &()) -> Option<(Arc<Mapping>, Bytes)> {
        Some((Arc::new(Mapping::BlockDevice), LARGEST_REQUEST))
    }

    fn sweep((): &(), layout: &PageSet) -> impl Iterator<Item = PageSet> {
        std::iter::once(layout.clone())
    }

    fn image_pages_read((): &()) -> Option<VolumeLayout> {
        None
    }

    fn missing(&self, file: &Mapping, wanted: &PageSet) -> PageSet {
        self.kernel.lock().missing(*file, wanted)
    }

    fn extents(&self, file: &Mapping, _: PageRange) -> Vec<Extent> {
        self.kernel.lock().extent(*file).into_iter().collect()
    }

    async fn request(&self, (): &(), reads: &[Read<Arc<Mapping>>]) {
        for read in reads {
            self.kernel.lock().will_need(*read.file, read.pages, self.now());
            self.sleep(CALL_TIME).await;
        }
    }

    fn read_remote(&self, (): &(), _: &Queue) {}

    fn touch(&self, (): &(), _: &PageSet) -> bool {
        false
    }

    fn receipt(&self, (): &(), file: &Mapping) -> Mapping {
        *file
    }

    fn has_arrived(&self, _: &Read<Mapping>) -> bool {
        false
    }

    async fn wait_for(&self, (): &(), read: &Read<Mapping>) {
        let ready = self.kernel.lock().will_need(read.file, read.last_page(), self.now());
        self.sleep_until(ready).await;
    }

    fn arrival(&self, (): &(), _: &Read<Mapping>) -> Arrival {
        Arrival::Arrived
    }

    fn check_kept(&self, (): &(), _: &Read<Mapping>) {}

    fn activate(&self, _: &Mapping, _: PageRange) {}
}

impl Gauges for ModelledTask<'_> {
    fn conditions(&self) -> (Conditions, Vec<()>) {
        let (job, kernel, now) = (&self.job, self.kernel.lock(), self.now());
        let speed = kernel.machine.disk.speed();
        let is_awake = kernel.latest_read().is_some_and(|then| now - then <= SURELY_AWAKE_FOR);
        let items: Vec<_> =
            job.likely_items().map(|(_, it)| it).filter(|it| self.is_allowed(it)).collect();
        let is_uncached = |item: &Item| !kernel.is_name_cached(&item.name);
        let filesystem = Filesystem {
            disk: kernel.machine.disk.name.to_owned(),
            speed,
            largest_request: LARGEST_REQUEST,
            may_be_asleep: speed.class == DeviceClass::Spinning && !is_awake,
            has_cold_names: cold::has_cold_names(self, &items, is_uncached),
            volume: Some(volume::UUID),
            ..Default::default()
        };
        let conditions = Conditions {
            memory: kernel.memory(now),
            is_on_battery: kernel.machine.is_on_battery,
            filesystems: vec![filesystem],
            places: job
                .forecast
                .items()
                .iter()
                .map(|it| self.is_allowed(it).then_some(0))
                .collect(),
        };
        (conditions, vec![()])
    }

    fn memory(&self) -> MemoryState {
        self.kernel.lock().memory(self.now())
    }

    fn load(&self, (): &()) -> Probability {
        let kernel = self.kernel.lock();
        let demand = kernel.meters.demand(self.now());
        demand.map_or(Probability::NEVER, |demand| kernel.machine.disk.speed().utilisation(demand))
    }

    fn join_readers(&self, (): &()) -> impl Sized {
        self.job.manner.is_awaited().then(|| Arc::clone(&*self.urgent_jobs))
    }

    fn has_urgent_reader(&self, (): &()) -> bool {
        Arc::strong_count(&*self.urgent_jobs) > 1
    }

    fn reserve_quota(&self, (): &(), _: Bytes) -> Duration {
        Duration::ZERO
    }

    fn charge(&self, _: &Read<Arc<Mapping>>, _: Mapping) -> bool {
        true
    }
}
