//! The *pace* gate: whether a queue goes on, waits or stops as others load its device, and how far
//! it runs ahead of that device.

use std::time::Duration;

use super::job::Job;
use super::manner::{Manner, Urgency, Yielding};
use crate::types::{Bytes, DeviceClass, Probability};

/// How long a reading of the load and the memory is good for. It bounds how late a job gives way,
/// and each reading costs a look at /proc.
pub const RECHECK: Duration = Duration::from_millis(10);
/// How long a launch's prefetch waits for a busy device. By then the program has read for itself.
const PATIENCE: Duration = Duration::from_secs(10);
/// The load above which a device is not idle. At zero, any single read would stop anticipation.
const IDLE_BELOW: Probability = Probability::new(0.05);

/// The most of a background job that a program's read queues behind, even on schedulers that ignore
/// I/O priority: 4 ms at 125 MB/s. Smaller batches leave the device idle more often.
const BACKGROUND_BATCH: Bytes = Bytes::kib(512);
/// A service's data comes from volumes of several hundred MB/s, which a smaller batch leaves idle.
const BULK_BATCH: Bytes = Bytes::mib(2);
/// A bulk job is often still reading when its program ends, and holds its file during a system call.
/// One for this much is over before the next command of a script could unmount the disk.
const LARGEST_BULK_SUBMISSION: Bytes = Bytes::kib(256);
/// A launch whose plan is this large is loading data. A browser's has half as much.
const BULK_FROM: Bytes = Bytes::mib(512);
/// What a request counts for at least: 125 MB/s over 3000 requests a second, as on a cloud volume.
pub const LEAST_REQUEST: Bytes = Bytes::kib(40);

/// Only batches this slow are resized. A cloud volume's first takes 8 ms, a lazily restored one's 50.
const SLOW_BATCH: Duration = Duration::from_millis(30);
/// Batches this slow shrink, since a program's own read may queue behind two of them.
const LONGEST_BATCH: Duration = Duration::from_millis(120);
/// Batches stop growing at this rate: over half of what a hard disk or a cloud volume can deliver.
const FULL_BYTES_PER_SECOND: f64 = 80e6;
/// Larger batches hide more latency, but this one already takes [`LONGEST_BATCH`] at 140 MB/s.
const LARGEST_BATCH: Bytes = Bytes::mib(16);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// Read what is likelier than this.
    GoOn(Probability),
    /// Ask again after [`RECHECK`].
    Wait,
    Stop,
}

/// `utilisation` is by others, and `waited` is how long the answer has been [`Verdict::Wait`].
pub fn verdict(job: &Job, utilisation: Probability, waited: Duration) -> Verdict {
    let utilisation =
        if job.manner.yielding == Yielding::Never { Probability::NEVER } else { utilisation };
    let threshold = job.threshold.at(utilisation);
    let is_clear = if job.manner.always_yields() {
        utilisation < IDLE_BELOW
    } else {
        job.likely_items().take(16).any(|(_, item)| item.chance > threshold)
    };
    if is_clear {
        Verdict::GoOn(threshold)
    } else if job.manner.is_awaited() && waited <= PATIENCE {
        Verdict::Wait
    } else {
        Verdict::Stop
    }
}

/// What to wait for after a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Await {
    Nothing,
    /// The read ends a submission, but not its batch.
    Submission,
    /// The read ends a batch. Waiting for the batch before leaves the device no idle moment.
    PreviousBatch,
    ThisBatch,
}

/// Counts requests into batches, so that a read that was not foreseen waits behind few of them.
///
/// The device's class only says where to start. A batch that is slow and yet moves few bytes has
/// waited for latency, so the next is larger. One that moves many has waited in a queue, and the
/// next is smaller again.
#[derive(Debug)]
pub struct Depth {
    batch: Bytes,
    is_background: bool,
    submits_singly: bool,
    /// The requests of this batch but the last, which may still grow.
    outstanding: Bytes,
    last_request: Bytes,
    least_batch: Bytes,
    most_batch: Bytes,
}

impl Depth {
    /// `size` is that of the whole plan.
    pub fn new(manner: Manner, size: Bytes, class: DeviceClass) -> Self {
        let is_background = manner.urgency <= Urgency::Background;
        // Long ranges get a shallow queue, for the sake of others' reads.
        let is_bulk = manner.is_bulk || (size >= BULK_FROM && manner.yielding != Yielding::Never);
        let batch = match class {
            _ if !manner.is_awaited() => BACKGROUND_BATCH,
            DeviceClass::Fast => LARGEST_BATCH,
            DeviceClass::Spinning if is_bulk => Bytes::mib(1),
            DeviceClass::Limited if is_bulk => BULK_BATCH,
            DeviceClass::Spinning => Bytes::mib(8),
            DeviceClass::Limited => Bytes::mib(1),
        };
        Self {
            batch,
            is_background,
            submits_singly: manner.is_bulk,
            outstanding: Bytes::ZERO,
            last_request: Bytes::ZERO,
            least_batch: batch,
            // A hard disk that is slow is seeking for others, which a larger batch would delay.
            most_batch: if is_bulk && class == DeviceClass::Spinning {
                batch
            } else {
                LARGEST_BATCH
            },
        }
    }

    /// Goes on from the `batch` of an earlier job.
    pub fn resumed_at(self, batch: Bytes) -> Self {
        Self { batch: batch.max(self.batch), ..self }
    }

    pub fn batch(&self) -> Bytes {
        self.batch
    }

    /// The most that one request may ask for, of a device that takes `device_limit`.
    pub fn largest_request(&self, device_limit: Bytes) -> Bytes {
        let largest = if self.submits_singly { LARGEST_BULK_SUBMISSION } else { self.batch };
        largest.min(device_limit)
    }

    /// Takes the time from the end of one batch to the end of the next.
    pub fn note_batch(&mut self, took: Duration) {
        if took < SLOW_BATCH {
            return;
        }
        let batch = &mut self.batch;
        if batch.0 as f64 / took.as_secs_f64() < FULL_BYTES_PER_SECOND && took < LONGEST_BATCH {
            *batch = (*batch + *batch).min(self.most_batch);
        } else {
            *batch = batch.scaled(0.75).max(self.least_batch);
        }
    }

    /// A read that `adjoins` the one before on the device is part of the same request.
    pub fn after_read(&mut self, size: Bytes, adjoins: bool) -> Await {
        if !adjoins && self.last_request > Bytes::ZERO {
            self.outstanding += std::mem::take(&mut self.last_request).max(LEAST_REQUEST);
        }
        self.last_request += size;
        if self.outstanding + self.last_request.max(LEAST_REQUEST) < self.batch {
            return if self.submits_singly { Await::Submission } else { Await::Nothing };
        }
        (self.outstanding, self.last_request) = (Bytes::ZERO, Bytes::ZERO);
        if self.is_background { Await::ThisBatch } else { Await::PreviousBatch }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{forecast_of, job_of};

    const AWAITED: Manner = Manner::PLAIN;
    const IDLE: Manner = Manner { urgency: Urgency::Idle, yielding: Yielding::Always, ..AWAITED };

    #[test]
    fn on_a_busy_disk_an_awaited_job_waits_for_a_while_and_the_rest_stop_at_once() {
        let verdict = |manner, utilisation, waited_s| {
            let job = job_of(forecast_of(&["/a"]), manner);
            verdict(&job, Probability::new(utilisation), Duration::from_secs(waited_s))
        };
        assert_eq!(verdict(AWAITED, 0.5, 0), Verdict::GoOn(Probability::new(0.5)));
        assert_eq!(verdict(AWAITED, 1.0, 9), Verdict::Wait);
        assert_eq!(verdict(AWAITED, 1.0, 11), Verdict::Stop);
        assert_eq!(
            verdict(Manner { urgency: Urgency::Background, ..AWAITED }, 1.0, 0),
            Verdict::Stop
        );
        assert_eq!(
            verdict(Manner { yielding: Yielding::Always, ..AWAITED }, 0.1, 0),
            Verdict::Wait
        );
        assert_eq!(verdict(IDLE, 0.1, 0), Verdict::Stop);
        assert_eq!(verdict(IDLE, 0.0, 0), Verdict::GoOn(Probability::new(0.3)));
    }

    #[test]
    fn batches_grow_while_that_does_not_make_them_slower() {
        let final_batch = |time_for: fn(Bytes) -> u64| {
            let mut depth = Depth::new(AWAITED, Bytes::ZERO, DeviceClass::Limited);
            let batch = |depth: &Depth| depth.largest_request(Bytes::mib(99));
            (0..20).for_each(|_| depth.note_batch(Duration::from_millis(time_for(batch(&depth)))));
            batch(&depth)
        };
        assert!(final_batch(|_| 50) >= Bytes::mib(3), "a volume that is restored lazily");
        assert_eq!(final_batch(|size| size.0 / 125_000), Bytes::mib(1), "a cloud volume");
        assert!(final_batch(|size| size.0 / 10_000) <= Bytes::mib(2), "an SD card");
    }

    #[test]
    fn a_bulk_job_holds_its_file_for_one_small_request_at_a_time_on_any_device() {
        for class in [DeviceClass::Fast, DeviceClass::Limited, DeviceClass::Spinning] {
            let mut depth = Depth::new(Manner { is_bulk: true, ..AWAITED }, Bytes::ZERO, class);
            let request = depth.largest_request(Bytes::mib(1));
            assert_eq!(request, Bytes::kib(256));
            assert!((0..100).all(|_| depth.after_read(request, true) != Await::Nothing));
        }
    }

    #[test]
    fn background_reads_keep_half_a_megabyte_outstanding_on_any_device() {
        let mut depth = Depth::new(IDLE, Bytes::ZERO, DeviceClass::Fast);
        let waits = [(); 4].map(|()| depth.after_read(Bytes::kib(256), false));
        assert_eq!(waits, [Await::Nothing, Await::ThisBatch, Await::Nothing, Await::ThisBatch]);
        assert_eq!(depth.largest_request(Bytes::mib(1)), Bytes::kib(512));
    }
}
