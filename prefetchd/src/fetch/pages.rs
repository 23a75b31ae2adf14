//! Starts a job's reads, and follows them without holding their files.
//!
//! A system call that waits for a page holds the file, and so keeps its filesystem from being
//! unmounted. The probes can tell a page's state without one, so a job asks them until the page has
//! arrived. Where they cannot, as on ZFS or before they are loaded, it opens the file and waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::gather::Medium;
use super::remote;
use super::task::Task;
use crate::plan::{Arrival, Holdback, Machine, Pages, Queue, Read};
use crate::sys::block::Completions;
use crate::sys::page_cache::PageCache;
use crate::sys::{extents, io_priority};
use crate::types::{Bytes, CacheId, Extent, PageRange, PageSet, PageState, VolumeLayout};

/// The pauses between looks grow with the wait, between these bounds. Two batches are outstanding,
/// so the device stays busy through a late look.
const SHORTEST_PAUSE: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(2);
/// A read that takes longer than this is looked at only this often.
const LONG_WAIT: Duration = Duration::from_millis(250);

/// `None` where the read cannot be followed.
pub type Receipt = Option<CacheId>;

impl Pages for Task {
    type Medium = Medium;
    type File = PageCache;
    type Receipt = Receipt;

    fn block_device(medium: &Medium) -> Option<(Arc<PageCache>, Bytes)> {
        let device = medium.volume.as_ref()?.cache().try_clone().ok()?;
        Some((Arc::new(device), medium.device.largest_request))
    }

    fn sweep(medium: &Medium, layout: &PageSet) -> impl Iterator<Item = PageSet> {
        medium.volume.iter().flat_map(|volume| volume.sweep(layout))
    }

    fn image_pages_read(medium: &Medium) -> Option<VolumeLayout> {
        medium.volume.as_ref()?.pages_read()
    }

    fn missing(&self, file: &PageCache, wanted: &PageSet) -> PageSet {
        file.missing(wanted)
    }

    fn extents(&self, file: &PageCache, span: PageRange) -> Vec<Extent> {
        extents::of(&file.file, span)
    }

    async fn request(&self, medium: &Medium, reads: &[Read<Arc<PageCache>>]) {
        io_priority::lower_to(self.limits.terms(&self.job).priority);
        medium.submitter.lock().submit(reads);
        if !reads.is_empty() {
            medium.device.note_read();
        }
    }

    fn read_remote(&self, medium: &Medium, queue: &Queue) {
        remote::read(self, medium, queue);
    }

    fn touch(&self, medium: &Medium, pages: &PageSet) -> bool {
        // Where the number is anonymous, a file's extents are not places on the device.
        let stored = self.places.host.mounts.storing(&medium.mount);
        !stored.device.is_anonymous() && medium.device.touch(pages, || self.goes_on())
    }

    fn receipt(&self, medium: &Medium, cache: &PageCache) -> Receipt {
        self.shared.monitor.cache_of(&cache.file).filter(|_| !medium.mount.has_own_cache())
    }

    fn has_arrived(&self, read: &Read<Receipt>) -> bool {
        state(self, read).is_some_and(|state| state != PageState::Arriving)
    }

    /// A job whose disk has hung takes no step here, and so is found stuck. A disk that completes other
    /// requests has not hung: its scheduler may keep a read of the idle class waiting for long.
    async fn wait_for(&self, medium: &Medium, read: &Read<Receipt>) {
        if read.file.is_none() {
            if open(self, medium, read).is_some_and(|file| !file.wait_for(read.pages)) {
                medium.has_failed_unfollowed.store(true, Relaxed);
            }
            return;
        }
        let start = Instant::now();
        let mut at_last_step: Option<Completions> = None;
        while state(self, read) == Some(PageState::Arriving) {
            if start.elapsed() >= LONG_WAIT
                && let Some(now) = medium.device.completions()
                && at_last_step.as_ref().is_none_or(|earlier| now.show_work_since(earlier))
            {
                at_last_step = Some(now);
                self.goes_on();
            }
            let longest = if start.elapsed() < LONG_WAIT { LONGEST_PAUSE } else { LONG_WAIT };
            sleep((start.elapsed() / 4).clamp(SHORTEST_PAUSE, longest));
        }
    }

    fn arrival(&self, medium: &Medium, read: &Read<Receipt>) -> Arrival {
        // Of reads that cannot be followed, only each batch's last is tried. It stands for the others.
        let presumed = medium.has_failed_unfollowed.load(Relaxed).then_some(PageState::Failed);
        match state(self, read).or(presumed) {
            Some(PageState::Arriving) => Arrival::Pending,
            Some(PageState::Failed) => {
                let file = open(self, medium, read);
                // A filesystem that fills only some blocks of a page leaves it in this state too.
                let is_failing =
                    self.report().holdbacks.iter().any(|it| matches!(it, Holdback::Failing(_)));
                if !is_failing && file.as_ref().is_some_and(|file| file.wait_for(read.pages)) {
                    return Arrival::Arrived;
                }
                // They would pass for cached, and a program would read them again one at a time.
                file.iter().for_each(|file| file.drop_pages(read.pages));
                Arrival::Failed
            }
            _ => Arrival::Arrived,
        }
    }

    fn check_kept(&self, medium: &Medium, read: &Read<Receipt>) {
        let Medium { mount, .. } = medium;
        let note = |was_kept| self.shared.retention.note(mount.device, was_kept);
        if mount.has_own_cache() || state(self, read).is_some_and(|it| it != PageState::Absent) {
            return note(true);
        }
        // The page may only have been evicted, so it is read once more.
        let (Some(cache), page) = (open(self, medium, read), read.last_page()) else { return };
        let has_arrived = cache.wait_for(page);
        let was_kept = cache.missing(&page.into()).is_empty();
        // A page that truncation took says nothing of the filesystem. The size is read second, since
        // the kernel lowers it before it drops the pages.
        let is_in_file = |size_bytes| page.end <= PageRange::whole(Bytes(size_bytes)).end;
        if has_arrived && (was_kept || cache.file.metadata().is_ok_and(|it| is_in_file(it.len()))) {
            note(was_kept);
        }
    }

    fn activate(&self, file: &PageCache, pages: PageRange) {
        file.activate(pages);
    }
}

fn state(task: &Task, read: &Read<Receipt>) -> Option<PageState> {
    Some(task.shared.monitor.page_states(read.file?, read.last_page()).first()?.1)
}

fn open(task: &Task, medium: &Medium, read: &Read<Receipt>) -> Option<PageCache> {
    let Some(index) = read.item else { return medium.volume.as_ref()?.cache().try_clone().ok() };
    Some(task.open_file(&task.job.forecast.items()[index], task.job.reach()).ok()?.cache)
}
