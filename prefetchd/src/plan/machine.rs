//! What a job needs of the machine. `fetch` answers with system calls that block, so its futures
//! are never pending. The simulator answers from its model, and polls them in modelled time.

#![allow(async_fn_in_trait, reason = "no future leaves the thread that made it")]

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::{Arrival, Conditions, Job, JobReport, MemoryState, Queue, Read};
use crate::predict::Item;
use crate::types::{
    Bytes, Extent, FileId, FileStamp, Layout, PageRange, PageSet, Probability, Reach, Timestamp,
    Unopened, VolumeLayout, WatchId,
};

/// A launch that lacks less than this counts as warm: tracing it would cost more than its few reads.
pub const COLD_FROM: Bytes = Bytes::kib(256);

/// What a job tells before its report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Milestone {
    /// It has found much to read, so its launch is cold.
    Reading,
    /// It has made its last request, so another job can follow before the device falls idle.
    Requested,
}

/// What a look without I/O shows of a file whose name could be resolved.
pub enum Found {
    /// Only the name was looked at.
    Name,
    /// On a network or FUSE filesystem, where even a look could hang.
    Remote,
    /// `lacks_pages` is `None` where the filesystem has a cache of its own, as ZFS does.
    File { stamp: Option<FileStamp>, lacks_pages: Option<bool>, watch: WatchId },
}

pub struct OpenFile<File> {
    pub file: File,
    pub size: Bytes,
    pub watch: WatchId,
}

/// One job's hold on the machine.
pub trait Machine: Threads + Names + Pages + Gauges + Sync {
    fn job(&self) -> &Job;
    fn report(&self) -> MutexGuard<'_, JobReport>;
    fn tell(&self, milestone: Milestone);

    /// Counts pages that were not cached, and have been requested.
    fn note_fetched(&self, file: FileId, pages: PageRange) {
        self.report().fetched.entry(file).or_default().insert(pages);
        let before = self.job().control.note_fetched(pages.bytes());
        if before < COLD_FROM && before + pages.bytes() >= COLD_FROM {
            self.tell(Milestone::Reading);
        }
    }
}

/// Time, and work that goes on side by side.
pub trait Threads {
    fn now(&self) -> Timestamp;
    async fn sleep(&self, time: Duration);
    /// For a lock that is held across an `await`.
    async fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T>;
    /// Runs `work` on each of up to `threads` threads, and on one at least.
    async fn run(&self, threads: usize, work: impl AsyncFn() + Sync);
}

/// Where a forecast's names lead.
pub trait Names: Pages {
    /// What one thread remembers of the paths that it has resolved.
    type Walk<'a>: Default
    where
        Self: 'a;

    /// Without I/O. If no pages are `wanted`, only the name is looked at.
    fn look(&self, item: &Item, wanted: &PageSet) -> Result<Found, Unopened>;
    async fn look_up<'a>(&'a self, item: &Item, walk: &mut Self::Walk<'a>);
    /// The next eviction from the file is reported, from before it is opened.
    async fn open(
        &self,
        medium: &Self::Medium,
        item: &Item,
    ) -> Result<OpenFile<Self::File>, Unopened>;
    /// Cancels the job if a symlink that `least_share` of it is reached through leads elsewhere now.
    fn check_links(&self, least_share: Probability, reach: Reach);
    fn survey(&self) -> Option<Layout>;
}

/// The page cache, and the reads that fill it.
pub trait Pages {
    /// The means to read from one filesystem.
    type Medium: Sync;
    type File: Send + Sync;
    /// Tells what has become of a file's reads, without holding the file.
    type Receipt: Copy + Send + Sync;

    /// With its largest request, if the filesystem's metadata can be read through it.
    fn block_device(medium: &Self::Medium) -> Option<(Arc<Self::File>, Bytes)>;
    /// The pages of `layout` that may be read through that device, which are never a file's data.
    /// They come in rounds, each of which is worked out from the one before and so waits for it.
    fn sweep(medium: &Self::Medium, layout: &PageSet) -> impl Iterator<Item = PageSet>;
    /// If the filesystem lies in a file, the pages of that which the job has brought in.
    fn image_pages_read(medium: &Self::Medium) -> Option<VolumeLayout>;
    fn missing(&self, file: &Self::File, wanted: &PageSet) -> PageSet;
    fn extents(&self, file: &Self::File, span: PageRange) -> Vec<Extent>;
    /// Starts reading, in this order. Neighbours on the device may become one request.
    async fn request(&self, medium: &Self::Medium, reads: &[Read<Arc<Self::File>>]);
    fn read_remote(&self, medium: &Self::Medium, queue: &Queue);
    /// Has a lazily restored volume fetch these `pages` of itself, without caching them. Returns
    /// whether the device is one.
    fn touch(&self, medium: &Self::Medium, pages: &PageSet) -> bool;
    fn receipt(&self, medium: &Self::Medium, file: &Self::File) -> Self::Receipt;
    /// Whether it is known that [`Self::wait_for`] would return at once.
    fn has_arrived(&self, read: &Read<Self::Receipt>) -> bool;
    /// Returns once the last page of `read` is no longer in flight.
    async fn wait_for(&self, medium: &Self::Medium, read: &Read<Self::Receipt>);
    /// Call after [`Self::wait_for`]. The pages of a failed read are dropped.
    fn arrival(&self, medium: &Self::Medium, read: &Read<Self::Receipt>) -> Arrival;
    /// Finds out whether a read that has just arrived has stayed in the page cache, and notes it.
    fn check_kept(&self, medium: &Self::Medium, read: &Read<Self::Receipt>);
    /// Moves pages that have arrived to the active list.
    fn activate(&self, file: &Self::File, pages: PageRange);
}

/// What the gates go by: memory, load and the owner's limits.
pub trait Gauges: Pages {
    /// With a medium for each of their filesystems.
    fn conditions(&self) -> (Conditions, Vec<Self::Medium>);
    fn memory(&self) -> MemoryState;
    /// The share of time that others keep the device busy.
    fn load(&self, medium: &Self::Medium) -> Probability;
    /// Tells other jobs that this one reads from `medium`, until the result is dropped.
    fn join_readers(&self, medium: &Self::Medium) -> impl Sized;
    /// Whether a job that a program waits for reads from any of the same drives.
    fn has_urgent_reader(&self, medium: &Self::Medium) -> bool;
    /// How long it is until the program's cgroups allow a read of `size`.
    fn reserve_quota(&self, medium: &Self::Medium, size: Bytes) -> Duration;
    /// Counts a read against its program's memory limits, making room if need be. Returns whether
    /// it fits.
    fn charge(&self, read: &Read<Arc<Self::File>>, receipt: Self::Receipt) -> bool;
}
