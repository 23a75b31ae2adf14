//! One job, as `fetch` performs it: a look at the cache, a plan, the reading, a survey and a report.

use std::time::Duration;

use super::cache::Mapping;
use super::kernel::{DiskRead, Kernel};
use super::reader::{Allowed, ModelledReader};
use super::volume;
use crate::plan::pace::{self, RECHECK, Verdict};
use crate::plan::{
    self, Conditions, Filesystem, Holdback, Job, JobKind, JobReport, Metadata, memory, select,
};
use crate::predict::Item;
use crate::types::{Bytes, DeviceClass, Layout, PageRange, Probability, Timestamp, VolumeLayout};

/// From the engine's command to the first read: a thread, a look at the cache, and a plan.
const START_DELAY: Duration = Duration::from_millis(1);
/// After this long without a read, the daemon no longer takes a spinning disk to be awake.
const SURELY_AWAKE_FOR: Duration = Duration::from_secs(120);

enum Stage {
    Starting,
    Reading(Box<ModelledReader>),
    Done,
}

pub struct ModelledJob {
    job: Job,
    stage: Stage,
    began: Timestamp,
    /// Nothing is done before this.
    sleeps_until: Timestamp,
    lacks_layout: bool,
    /// The latest verdict to go on, and its time.
    cleared: Option<(Probability, Timestamp)>,
    waiting_since: Option<Timestamp>,
    report: JobReport,
}

impl ModelledJob {
    pub fn new(job: Job, now: Timestamp) -> Self {
        Self {
            job,
            stage: Stage::Starting,
            began: now,
            sleeps_until: now + START_DELAY,
            lacks_layout: false,
            cleared: None,
            waiting_since: None,
            report: JobReport::default(),
        }
    }

    pub fn kind(&self) -> JobKind {
        self.job.kind
    }

    pub fn is_reading(&self) -> bool {
        matches!(self.stage, Stage::Reading(_))
    }

    pub fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Done)
    }

    pub fn wakes(&self) -> Timestamp {
        match &self.stage {
            Stage::Reading(reader) => reader.wakes().max(self.sleeps_until),
            _ => self.sleeps_until,
        }
    }

    /// Does one thing, and returns the reads that came of it. `utilisation` is by others.
    pub fn advance(
        &mut self,
        kernel: &mut Kernel,
        utilisation: impl FnOnce(&Kernel) -> Probability,
        now: Timestamp,
    ) -> Vec<DiskRead> {
        match &self.stage {
            _ if self.job.control.is_cancelled() => self.stage = Stage::Done,
            Stage::Starting => self.stage = self.plan(kernel, now),
            Stage::Reading(reader) if !reader.is_done() => {
                if let Some(threshold) = self.await_turn(kernel, utilisation, now) {
                    return self.read(threshold, kernel, now);
                }
            }
            Stage::Reading(_) | Stage::Done => self.stage = Stage::Done,
        }
        Vec::new()
    }

    pub fn into_report(self, kernel: &Kernel, now: Timestamp) -> JobReport {
        let job = &self.job;
        let wants_survey = job.may_survey()
            && job.policy.config.prefetch.metadata_sweep
            && (self.lacks_layout || job.forecast.layout_is_stale);
        let is_finished = !self.job.control.is_cancelled();
        let is_cached = is_finished && self.report.holdbacks.is_empty();
        let layout = (wants_survey && is_cached).then(|| survey(job, kernel));
        JobReport { is_finished, elapsed: now - self.began, layout, ..self.report }
    }

    fn plan(&mut self, kernel: &Kernel, now: Timestamp) -> Stage {
        self.report.was_cold = is_cold(&self.job, kernel);
        if !self.report.was_cold {
            return Stage::Done;
        }
        let plan = plan::plan(&self.job, &conditions(&self.job, kernel, now));
        self.report.holdbacks = plan.holdbacks;
        // There is one filesystem.
        let Some(queue) = plan.queues.into_iter().next() else { return Stage::Done };
        self.lacks_layout = queue.metadata == Metadata::NeedsSurvey;
        let speed = kernel.machine.disk.speed();
        self.report.speed = Some(speed);
        Stage::Reading(Box::new(ModelledReader::new(&self.job, queue, speed, kernel, now)))
    }

    /// The threshold to go on with. Without one the job has gone to sleep, or has stopped.
    fn await_turn(
        &mut self,
        kernel: &Kernel,
        utilisation: impl FnOnce(&Kernel) -> Probability,
        now: Timestamp,
    ) -> Option<Probability> {
        if let Some((threshold, _)) = self.cleared.filter(|&(_, then)| now - then <= RECHECK) {
            return Some(threshold);
        }
        if memory::room_for(&self.job, &kernel.memory(now)) == Bytes::ZERO {
            self.stop(Holdback::Memory);
            return None;
        }
        let waited = now - *self.waiting_since.get_or_insert(now);
        match pace::verdict(&self.job, utilisation(kernel), waited) {
            Verdict::GoOn(threshold) => {
                self.waiting_since = None;
                self.cleared = Some((threshold, now));
                return Some(threshold);
            }
            Verdict::Wait => self.sleeps_until = now + RECHECK,
            Verdict::Stop => self.stop(busy(kernel)),
        }
        None
    }

    fn stop(&mut self, reason: Holdback) {
        self.report.hold_back(reason);
        self.stage = Stage::Done;
    }

    fn read(
        &mut self,
        threshold: Probability,
        kernel: &mut Kernel,
        now: Timestamp,
    ) -> Vec<DiskRead> {
        let Stage::Reading(reader) = &mut self.stage else { return Vec::new() };
        let report = &mut self.report;
        reader.advance(
            &self.job,
            Allowed { threshold, progress: self.job.control.progress() },
            kernel,
            now,
        );
        if reader.has_skipped_for_load() {
            report.hold_back(busy(kernel));
        }
        let reads = kernel.take_reads();
        for &DiskRead { mapping, pages } in &reads {
            report.first_read.get_or_insert(now);
            match mapping {
                Mapping::File(file) => report.fetched.entry(file).or_default().insert(pages),
                Mapping::BlockDevice if reader.is_sweeping() => {
                    report.metadata += pages.bytes();
                    report.swept.insert(pages);
                }
                Mapping::BlockDevice => {}
            }
        }
        reads
    }
}

fn busy(kernel: &Kernel) -> Holdback {
    Holdback::Busy(kernel.machine.disk.name.to_owned())
}

fn is_cold(job: &Job, kernel: &Kernel) -> bool {
    job.likely_items().any(|(_, item)| {
        let wanted = select::pages_left(item, &job.under_way, job.threshold.floor);
        !kernel.missing(Mapping::File(item.file), &wanted).is_empty()
            || has_cold_name(job, item, kernel)
    })
}

fn has_cold_name(job: &Job, item: &Item, kernel: &Kernel) -> bool {
    !job.is_under_way(item) && !kernel.is_name_cached(&item.name)
}

#[expect(clippy::needless_update, reason = "what is not modelled keeps its default")]
fn conditions(job: &Job, kernel: &Kernel, now: Timestamp) -> Conditions {
    let machine = kernel.machine;
    let speed = machine.disk.speed();
    let is_awake = kernel.latest_read().is_some_and(|then| now - then <= SURELY_AWAKE_FOR);
    let has_cold_names = job.likely_items().any(|(_, item)| has_cold_name(job, item, kernel));
    let filesystem = Filesystem {
        disk: machine.disk.name.to_owned(),
        speed,
        may_be_asleep: speed.class == DeviceClass::Spinning && !is_awake,
        has_cold_names,
        volume: Some(volume::UUID),
        ..Default::default()
    };
    let items = job.forecast.items().iter();
    let places = items.map(|item| job.policy.filter.allows_path(&item.name.bytes).then_some(0));
    Conditions {
        memory: kernel.memory(now),
        is_on_battery: machine.is_on_battery,
        filesystems: vec![filesystem],
        places: places.collect(),
        ..Default::default()
    }
}

fn survey(job: &Job, kernel: &Kernel) -> Layout {
    let blocks = job.likely_items().flat_map(|(_, item)| kernel.volume.metadata_for(&item.name));
    let metadata = blocks.map(|block| PageRange::new(block.page, block.page.saturating_add(1)));
    Layout { volumes: vec![VolumeLayout { uuid: volume::UUID, metadata: metadata.collect() }] }
}
