//! A job's reads from one local filesystem: metadata first, then pages, in the device's best order.
//!
//! Only a few descriptors are open at a time and none outlives the job, so a plan may have any
//! number of files, and nothing pins a filesystem afterwards.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::cache::Cached;
use super::device::Device;
use super::extents;
use super::job::{Holdback, Urgency};
use super::run::{Run, Share};
use super::throttle::{Clearance, Throttle};
use super::view::{Reach, Unopened};
use super::walk::Walker;
use crate::config::DeviceClass;
use crate::mounts::Mount;
use crate::plan::load::Speed;
use crate::plan::order::{Tactics, Visit};
use crate::plan::sweep::{self, Stop};
use crate::predict::{Item, Kind};
use crate::types::{Bytes, PageRange, PageSet, Timestamp};

/// Visits for which one more thread is worth starting.
const VISITS_PER_THREAD: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Metadata {
    /// Cached already, or swept by a layout that covers the whole plan.
    Ready,
    NeedsLookups,
    /// The same, and a survey would save the next launch from them.
    NeedsSurvey,
}

pub struct Lane<'a> {
    run: &'a Run<'a>,
    mount: &'a Mount,
    device: Arc<Device>,
    /// `None` if the device is to be left alone.
    speed: Option<Speed>,
    metadata: Metadata,
}

impl<'a> Lane<'a> {
    /// Starts the metadata on its way.
    pub fn begin(run: &'a Run<'a>, mount: &'a Mount) -> Self {
        let (job, shared) = (run.job, run.shared);
        let device = shared.devices.under(mount, &job.mounts);
        let overrides = &job.policy.config.devices;
        let mut lane = Self { run, mount, device, speed: None, metadata: Metadata::Ready };
        if job.urgency == Urgency::Idle && lane.device.may_be_asleep(overrides, &shared.gauges) {
            run.hold_back(Holdback::Asleep(lane.device.name.clone()));
            return lane;
        }
        if shared.strikes.is_out(mount.device) {
            run.hold_back(Holdback::Uncaching(mount.fs_type.clone()));
            return lane;
        }
        let known = lane.device.known_speed(overrides);
        let assumed = known.unwrap_or(Speed::typical(DeviceClass::Limited));
        if job.policy.is_dry_run {
            return Self { speed: Some(assumed), ..lane };
        }
        let has_cold_names = run.has_cold_names(mount.device);
        if has_cold_names && known.is_none() {
            // Something useful for the device to do first, and too little to spoil the measurement.
            lane.sweep(assumed, 1);
        }
        let speed = lane.device.speed(overrides);
        lane.speed = Some(speed);
        if has_cold_names {
            lane.metadata = lane.sweep(speed, usize::MAX);
        }
        lane
    }

    fn sweep(&self, speed: Speed, max_ranges: usize) -> Metadata {
        let job = self.run.job;
        let volume =
            job.policy.config.prefetch.metadata_sweep.then(|| self.device.volume(self.mount));
        let Some(volume) = volume.flatten() else { return Metadata::NeedsLookups };
        let Some(layout) =
            job.forecast.layout.volumes.iter().find(|layout| layout.uuid == volume.uuid)
        else {
            return Metadata::NeedsSurvey;
        };
        let throttle = Throttle::new(self.run, &self.device, speed);
        // A layout can come from an imported profile, so it is held to the budget like the rest.
        let mut budget = job.budget.min(Bytes::mib(64));
        let ranges = layout.metadata.bridged(Tactics::of(speed.class).join_gap);
        let missing = ranges.ranges().iter().flat_map(|&range| {
            volume.device.missing(&PageSet::from_iter([range])).ranges().to_vec()
        });
        for pages in missing.take(max_ranges) {
            if pages.bytes() > budget {
                return Metadata::NeedsLookups;
            }
            budget = budget.saturating_sub(pages.bytes());
            let requested = throttle.request(&volume.device, pages, self.device.piece).bytes();
            self.run.note(|report| {
                report.metadata += requested;
                report.serial_time += speed.time_for(1, requested);
            });
        }
        if job.forecast.layout_is_stale { Metadata::NeedsLookups } else { Metadata::Ready }
    }

    /// Returns whether the filesystem could have been swept, had its layout been known.
    pub fn serve(self, share: &Share) -> bool {
        let Some(speed) = self.speed else { return false };
        let tactics = Tactics::of(speed.class);
        let throttle = Throttle::new(self.run, &self.device, speed).in_batches(tactics.batch);
        let pass = Pass { lane: &self, speed, tactics, throttle, last: Mutex::default() };
        let items = self.run.job.forecast.items();
        let names = share.names.iter().filter(|_| self.metadata != Metadata::Ready);
        let mut visits: Vec<_> =
            names.map(|&item| Visit::without_pages(item, items[item].rank)).collect();
        visits.extend(tactics.windows(&share.reads).into_iter().flatten());
        visits.sort_by_key(|visit| visit.rank);
        if speed.class == DeviceClass::Spinning {
            pass.in_disk_order(&visits);
        } else {
            pass.in_order_of_use(&visits);
        }
        pass.finish();
        self.metadata == Metadata::NeedsSurvey
    }
}

/// A lane at work.
struct Pass<'a> {
    lane: &'a Lane<'a>,
    speed: Speed,
    tactics: Tactics,
    throttle: Throttle<'a>,
    /// The item and the range requested last.
    last: Mutex<Option<(usize, PageRange)>>,
}

impl Pass<'_> {
    fn in_order_of_use(&self, visits: &[Visit]) {
        self.visit_all(visits, |item, file, missing| self.request(item, file, missing.ranges()));
    }

    /// Every look-up comes first, many at once, since each would pull the head out of a sweep.
    fn in_disk_order(&self, visits: &[Visit]) {
        let stops = Mutex::new(Vec::new());
        self.visit_all(visits, |item, file, missing| {
            let (Some(first), Some(last)) = (missing.ranges().first(), missing.ranges().last())
            else {
                return;
            };
            let extents = extents::of(&file.file, PageRange::new(first.start, last.end));
            let placed = sweep::place(missing, &extents, Bytes(item as u64)).into_iter();
            let rank = |pages| self.item(item).first_use(pages);
            let placed = placed.map(|extent| Stop { item, extent, rank: rank(extent.pages) });
            let _ = stops.lock().map(|mut stops| stops.extend(placed));
        });

        let route = sweep::route(stops.into_inner().unwrap_or_default());
        for same_file in route.chunk_by(|a, b| a.item == b.item) {
            let (item, Some(clearance)) = (same_file[0].item, self.throttle.clearance()) else {
                return;
            };
            let Some(file) = self.open(item, &clearance) else { continue };
            for stop in same_file {
                // The program may have read some of it for itself meanwhile.
                let missing = file.missing(&PageSet::from_iter([stop.extent.pages]));
                self.request(item, &file, missing.ranges());
            }
        }
    }

    /// Looks up each visit's name, from several threads, and gives `take` its item, its file and
    /// the pages to read.
    fn visit_all(&self, visits: &[Visit], take: impl Fn(usize, &Cached, &PageSet) + Sync) {
        let (run, next) = (self.lane.run, AtomicUsize::new(0));
        if self.lane.metadata != Metadata::Ready {
            run.note(|report| {
                report.first_read.get_or_insert_with(Timestamp::now);
            });
        }
        let work = || {
            let mut walkers = [None, None];
            loop {
                let Some(visit) = visits.get(next.fetch_add(1, Relaxed)) else { return };
                let Some(clearance) = self.throttle.clearance() else { return };
                let item = self.item(visit.item);
                if item.chance <= clearance.threshold || run.job.leash.has_passed(visit.rank) {
                    continue;
                }
                if let (Kind::Lookup, Some(view)) = (item.kind, run.view_of(&item.name)) {
                    walkers[usize::from(item.name.is_private())]
                        .get_or_insert_with(|| Walker::new(view))
                        .load(&item.name);
                } else if let Some(file) = self.open(visit.item, &clearance) {
                    let wanted = visit.pages_above(clearance.threshold);
                    take(visit.item, &file, &file.missing(&wanted.bridged(self.tactics.join_gap)));
                }
            }
        };
        std::thread::scope(|scope| {
            for _ in 1..self.threads().min(visits.len().div_ceil(VISITS_PER_THREAD)) {
                super::spawn_scoped(scope, work);
            }
            work();
        });
    }

    /// Requests do not block, so threads serve mainly to have many look-ups waiting at once.
    fn threads(&self) -> usize {
        let job = self.lane.run.job;
        match (job.urgency, self.lane.metadata) {
            (Urgency::Launch, Metadata::Ready) => job.policy.config.prefetch.threads.min(2),
            (Urgency::Launch, _) => job.policy.config.prefetch.threads,
            _ => 1,
        }
    }

    fn item(&self, index: usize) -> &Item {
        &self.lane.run.job.forecast.items()[index]
    }

    fn open(&self, index: usize, clearance: &Clearance) -> Option<Cached> {
        let (run, item) = (self.lane.run, self.item(index));
        let reach = if run.job.policy.is_dry_run { Reach::CachedOnly } else { Reach::Device };
        let opened =
            run.view_of(&item.name)?.open(&item.name, self.lane.mount, reach, &clearance.leased);
        if run.job.policy.is_dry_run && matches!(opened, Err(Unopened::NameNotCached)) {
            run.note(|report| {
                report.fetched.insert(item.file, item.pages_above(clearance.threshold));
            });
        }
        opened.ok()
    }

    fn request(&self, index: usize, file: &Cached, ranges: &[PageRange]) {
        let lane = self.lane;
        for &pages in ranges {
            let requested = self.throttle.request(file, pages, lane.device.piece_for(lane.mount));
            if requested.is_empty() {
                return;
            }
            let _ = self.last.lock().map(|mut last| *last = Some((index, requested)));
            lane.run.note(|report| {
                report.fetched.entry(self.item(index).file).or_default().insert(requested);
                report.serial_time += self.speed.time_for(1, requested.bytes());
            });
        }
    }

    /// Waits for the last request, and checks that the filesystem kept it.
    fn finish(&self) -> Option<()> {
        let lane = self.lane;
        let (index, pages) =
            (*self.last.lock().ok()?).filter(|_| !lane.run.job.policy.is_dry_run)?;
        lane.device.note_read();
        let file = self.open(index, &self.throttle.clearance()?)?;
        file.wait_for(pages);
        let kept = file
            .missing(&PageSet::from_iter([PageRange::new(pages.end - 1, pages.end)]))
            .is_empty();
        lane.run.shared.strikes.note(lane.mount.device, kept);
        Some(())
    }
}
