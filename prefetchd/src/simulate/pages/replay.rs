//! One pass over a workload, with a daemon or without.
//!
//! The time between two events is taken to be computing, and stays as it was recorded. While a
//! process waits for the disk the whole trace stands still, and the daemon and the disk go on.

use std::collections::BTreeSet;
use std::time::Duration;

use super::cache::Mapping;
use super::daemon::{Beneficiary, ModelledDaemon};
use super::kernel::{DiskRead, Kernel, LARGEST_REQUEST, Need, SharedKernel};
use super::machine::{CacheMode, Machine};
use super::volume::{self, ModelledVolume};
use super::workload::{FAULT_AROUND_PAGES, Workload};
use crate::config::Policy;
use crate::plan::Holdback;
use crate::types::{Action, Bytes, Event, FileId, FileName, PageRange, Timestamp};

/// What the disk cost some processes, with what the daemon read for them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub wait: Duration,
    pub read: Bytes,
    pub requests: u64,
}

impl Cost {
    fn add_reads(&mut self, reads: &[DiskRead]) {
        self.read += reads.iter().map(|read| read.pages.bytes()).sum();
        self.requests += reads.len() as u64;
    }
}

#[derive(Default)]
pub struct Costs {
    /// One for each of the workload's launches.
    pub launches: Vec<Cost>,
    /// Of processes that were running before the trace began.
    pub others: Cost,
    pub anticipation: Cost,
    pub holdbacks: BTreeSet<Holdback>,
}

impl Costs {
    pub fn total(&self) -> Cost {
        let all = || self.launches.iter().chain([&self.others, &self.anticipation]);
        Cost {
            wait: all().map(|cost| cost.wait).sum(),
            read: all().map(|cost| cost.read).sum(),
            requests: all().map(|cost| cost.requests).sum(),
        }
    }

    fn of(&mut self, beneficiary: Beneficiary) -> &mut Cost {
        match beneficiary {
            Beneficiary::Process(Some(launch)) => &mut self.launches[launch],
            Beneficiary::Process(None) => &mut self.others,
            Beneficiary::Anticipation => &mut self.anticipation,
        }
    }
}

pub fn replay(
    workload: &Workload,
    volume: &ModelledVolume,
    machine: &Machine,
    policy: Option<Policy>,
) -> Costs {
    let kernel = SharedKernel::new(Kernel::new(machine, volume).into());
    let now = Timestamp::default();
    let mut replay = Replay {
        workload,
        machine,
        volume,
        daemon: policy.map(|policy| ModelledDaemon::start(policy, kernel.clone(), now)),
        kernel,
        now,
        costs: Costs {
            launches: vec![Cost::default(); workload.launches().len()],
            ..Costs::default()
        },
    };
    replay.play_all();
    let holdbacks = replay.daemon.map(ModelledDaemon::into_holdbacks).unwrap_or_default();
    Costs { holdbacks, ..replay.costs }
}

struct Replay<'a> {
    workload: &'a Workload,
    machine: &'a Machine,
    volume: &'a ModelledVolume,
    kernel: SharedKernel<'a>,
    daemon: Option<ModelledDaemon<'a>>,
    now: Timestamp,
    costs: Costs,
}

impl Replay<'_> {
    fn play_all(&mut self) {
        let mut emptyings = self.emptyings().into_iter().peekable();
        let mut recorded_time = Timestamp::default();
        for (index, (event, launch)) in self.workload.events().iter().enumerate() {
            let empties = emptyings.next_if_eq(&index).is_some();
            if empties && self.machine.cache == CacheMode::Evicted {
                self.empty_cache();
            }
            self.pass_time_until(self.now + (event.time - recorded_time));
            recorded_time = event.time;
            if empties && self.machine.cache == CacheMode::Empty {
                self.empty_cache();
            }
            self.play(event, *launch);
        }
    }

    /// The indices of the events that the cache is emptied before.
    fn emptyings(&self) -> BTreeSet<usize> {
        let alone = self.workload.launches().iter().filter(|launch| !launch.overlaps);
        match self.machine.cache {
            CacheMode::Empty => alone.map(|launch| launch.first_event).collect(),
            CacheMode::Evicted => alone.map(|launch| launch.idle_from_event).collect(),
            CacheMode::Carried => BTreeSet::new(),
        }
    }

    fn empty_cache(&mut self) {
        self.kernel.lock().empty_cache();
        if let Some(daemon) = &mut self.daemon {
            daemon.notice_evictions(self.now);
        }
    }

    /// The probes report a name once it is resolved, and a page before it is read.
    fn play(&mut self, event: &Event, launch: Option<usize>) {
        match &event.action {
            Action::Open(file) | Action::Exec { executable: file, .. } => {
                self.resolve(&file.name, event, launch);
                self.kernel.lock().open(file.name.id());
            }
            Action::Lookup(name) | Action::Link { name, .. } => self.resolve(name, event, launch),
            Action::Create(file) => self.kernel.lock().create(*file),
            _ => {}
        }
        self.report(event.action.clone(), event, launch);
        if let Action::Touch { file, pages } = event.action {
            self.touch(file, pages, event, launch);
        }
    }

    fn resolve(&mut self, name: &FileName, event: &Event, launch: Option<usize>) {
        for block in self.volume.metadata_for(name) {
            self.wait_for(Need::Metadata(block), event, launch);
        }
    }

    fn touch(&mut self, file: FileId, pages: PageRange, event: &Event, launch: Option<usize>) {
        let Some(traced) = self.workload.files().get(&file) else { return };
        let pages = pages.intersect(PageRange::whole(traced.size));
        // A loader reads a file's header before it maps the rest.
        if traced.is_mapped && pages != PageRange::new(0, 1) {
            for pages in pages.pieces(Bytes::of_pages(FAULT_AROUND_PAGES)) {
                self.wait_for(Need::Fault(file, pages), event, launch);
            }
        } else {
            for pages in pages.pieces(LARGEST_REQUEST) {
                self.wait_for(Need::Read(file, pages), event, launch);
            }
        }
    }

    fn wait_for(&mut self, need: Need, event: &Event, launch: Option<usize>) {
        let ready = self.kernel.lock().meet(need, self.now);
        let reads = self.kernel.lock().take_reads();
        let cost = self.costs.of(Beneficiary::Process(launch));
        cost.wait += ready - self.now;
        cost.add_reads(&reads);
        let is_foreign = !matches!(event.action, Action::Exec { .. })
            && self.daemon.as_ref().is_some_and(|daemon| !daemon.is_serving(event.pid));
        for DiskRead { mapping, pages } in reads {
            if is_foreign {
                self.kernel.lock().meters.note_foreign_read(pages.bytes(), self.now);
            }
            let miss = match mapping {
                Mapping::File(file) => {
                    Action::Miss { file, pages, is_traced: false, context: Default::default() }
                }
                Mapping::BlockDevice => Action::MetadataMiss { device: volume::DEVICE, pages },
            };
            self.report(miss, event, launch);
        }
        if ready > self.now {
            self.pass_time_until(ready);
        }
    }

    /// Tells the daemon that the process of `event` does `action` now.
    fn report(&mut self, action: Action, event: &Event, launch: Option<usize>) {
        if let Some(daemon) = &mut self.daemon {
            daemon.observe(Event { time: self.now, action, ..*event }, launch);
        }
    }

    fn pass_time_until(&mut self, end: Timestamp) {
        while let Some(daemon) = &mut self.daemon
            && let Some(due) = daemon.wakes().filter(|&due| due <= end)
        {
            self.now = self.now.max(due);
            if let Some((beneficiary, reads)) = daemon.advance(self.now) {
                self.costs.of(beneficiary).add_reads(&reads);
            }
        }
        self.now = end;
    }
}
