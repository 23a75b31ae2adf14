//! Carries out one queue of a plan as `fetch` does: the sweep, the steps from several threads, and
//! on a spinning disk the elevator.

use std::collections::VecDeque;
use std::time::Duration;

use super::cache::Mapping;
use super::kernel::{Kernel, LARGEST_REQUEST, Need};
use crate::plan::elevator::{self, Request};
use crate::plan::pace::{self, Await, Depth};
use crate::plan::{Job, Queue, Speed, Step};
use crate::types::{PageRange, PageSet, Probability, Rank, Timestamp};

/// What a thread spends on a system call that does not wait.
const CALL_TIME: Duration = Duration::from_micros(10);

enum Work {
    Resolve(Need),
    /// The step's name is resolved.
    Take(Step),
    Request(Mapping, PageRange),
}

struct Thread {
    wakes: Timestamp,
    work: VecDeque<Work>,
}

struct Batch {
    began: Timestamp,
    ends: Timestamp,
}

/// Each begins when every thread of the one before has ended.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Sweep,
    Steps,
    Elevator,
    Done,
}

/// What the job allows for now.
#[derive(Clone, Copy)]
pub struct Allowed {
    pub threshold: Probability,
    pub progress: Rank,
}

pub struct ModelledReader {
    queue: Queue,
    steps_taken: usize,
    phase: Phase,
    threads: Vec<Thread>,
    for_elevator: Vec<Request>,
    depth: Depth,
    last_batch: Option<Batch>,
    last_request_ends: Timestamp,
    has_skipped_for_load: bool,
}

impl ModelledReader {
    pub fn new(job: &Job, queue: Queue, speed: Speed, kernel: &Kernel, now: Timestamp) -> Self {
        let mut reader = Self {
            queue,
            steps_taken: 0,
            phase: Phase::Sweep,
            threads: Vec::new(),
            for_elevator: Vec::new(),
            depth: Depth::new(job.kind, speed.class),
            last_batch: None,
            last_request_ends: now,
            has_skipped_for_load: false,
        };
        let missing = kernel.missing(Mapping::BlockDevice, &reader.queue.sweep);
        let work = reader.requests(Mapping::BlockDevice, &missing).collect();
        reader.threads.push(Thread { wakes: now, work });
        reader
    }

    pub fn is_done(&self) -> bool {
        self.phase == Phase::Done
    }

    pub fn is_sweeping(&self) -> bool {
        self.phase == Phase::Sweep
    }

    /// Whether others' load has cost the plan something.
    pub fn has_skipped_for_load(&self) -> bool {
        self.has_skipped_for_load
    }

    pub fn wakes(&self) -> Timestamp {
        self.threads.iter().map(|thread| thread.wakes).min().unwrap_or(self.last_request_ends)
    }

    /// Lets the thread that wakes first do one thing.
    pub fn advance(&mut self, job: &Job, allowed: Allowed, kernel: &mut Kernel, now: Timestamp) {
        let first = (0..self.threads.len()).min_by_key(|&index| self.threads[index].wakes);
        let Some(mut thread) = first.map(|index| self.threads.swap_remove(index)) else { return };
        if thread.work.is_empty() && self.phase == Phase::Steps {
            thread.work = self.next_step(job, allowed, kernel);
        }
        let Some(work) = thread.work.pop_front() else {
            if self.threads.is_empty() {
                self.next_phase(job, now);
            }
            return;
        };
        thread.wakes = match work {
            Work::Resolve(need) => kernel.meet(need, now),
            Work::Take(step) => {
                thread.work = self.take(job, &step, allowed, kernel);
                now + CALL_TIME
            }
            Work::Request(mapping, pages) => self.request(mapping, pages, kernel, now) + CALL_TIME,
        };
        self.threads.push(thread);
    }

    fn next_phase(&mut self, job: &Job, now: Timestamp) {
        match self.phase {
            Phase::Sweep => {
                self.phase = Phase::Steps;
                let idle = || Thread { wakes: now, work: VecDeque::new() };
                self.threads.resize_with(self.queue.threads.max(1), idle);
            }
            Phase::Steps => {
                self.phase = Phase::Elevator;
                let mut work = VecDeque::new();
                for request in elevator::sort(std::mem::take(&mut self.for_elevator)) {
                    let mapping = Mapping::File(job.forecast.items()[request.item].file);
                    work.extend(self.requests(mapping, &request.extent.pages.into()));
                }
                self.threads.push(Thread { wakes: now, work });
            }
            Phase::Elevator | Phase::Done => self.phase = Phase::Done,
        }
    }

    /// Empty when no step is left.
    fn next_step(&mut self, job: &Job, allowed: Allowed, kernel: &Kernel) -> VecDeque<Work> {
        while let Some(step) = self.queue.steps.get(self.steps_taken) {
            self.steps_taken += 1;
            let item = &job.forecast.items()[step.item];
            let mut chances = step.ranges.iter().map(|range| range.chance).chain([item.chance]);
            self.has_skipped_for_load |= chances.any(|chance| chance <= allowed.threshold);
            if item.chance > allowed.threshold && !pace::has_passed(allowed.progress, step.rank) {
                let blocks = kernel.volume.metadata_for(&item.name).into_iter();
                let resolving = blocks.map(|block| Work::Resolve(Need::Metadata(block)));
                return resolving.chain([Work::Take(step.clone())]).collect();
            }
        }
        VecDeque::new()
    }

    fn take(
        &mut self,
        job: &Job,
        step: &Step,
        allowed: Allowed,
        kernel: &Kernel,
    ) -> VecDeque<Work> {
        let item = &job.forecast.items()[step.item];
        let wanted = step.pages_above(allowed.threshold).bridged(self.queue.join_gap);
        let missing = kernel.missing(Mapping::File(item.file), &wanted);
        if !self.queue.is_in_disk_order {
            return self.requests(Mapping::File(item.file), &missing).collect();
        }
        if let Some(whole) = kernel.volume.extent(item.file) {
            let placed = elevator::place(&missing, &[whole], whole.position).into_iter();
            self.for_elevator.extend(placed.map(|extent| Request {
                item: step.item,
                extent,
                rank: item.first_use(extent.pages),
            }));
        }
        VecDeque::new()
    }

    fn requests(&self, mapping: Mapping, pages: &PageSet) -> impl Iterator<Item = Work> {
        let largest = self.depth.largest_request(LARGEST_REQUEST);
        let pieces = pages.ranges().iter().flat_map(move |range| range.pieces(largest));
        pieces.map(move |piece| Work::Request(mapping, piece))
    }

    /// Returns when the thread goes on.
    fn request(
        &mut self,
        mapping: Mapping,
        pages: PageRange,
        kernel: &mut Kernel,
        now: Timestamp,
    ) -> Timestamp {
        // The program may have read it for itself meanwhile.
        if kernel.missing(mapping, &pages.into()).is_empty() {
            return now;
        }
        let ends = kernel.will_need(mapping, pages, now);
        self.last_request_ends = ends;
        match self.depth.after_request(pages.bytes()) {
            Await::Nothing => now,
            Await::ThisRequest => ends,
            Await::PreviousBatch => self.end_batch(ends, now),
        }
    }

    /// Returns when the batch before has ended.
    fn end_batch(&mut self, ends: Timestamp, now: Timestamp) -> Timestamp {
        let mut began = now;
        if let Some(before) = &self.last_batch {
            began = now.max(before.began).max(before.ends);
            self.depth.note_batch(began - before.began);
        }
        self.last_batch = Some(Batch { began, ends });
        began
    }
}
