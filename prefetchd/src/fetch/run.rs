//! One job, from finding out whether there is anything to read to handing each device its share.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use super::job::{Holdback, Job, Report, Urgency};
use super::lane::Lane;
use super::leases::Leased;
use super::view::{Reach, Unopened, View};
use super::{Shared, power};
use crate::mounts::{DeviceNumber, Mount, Storage};
use crate::plan::select::{self, Read};
use crate::predict::{Item, Kind};
use crate::types::{Bytes, FileName};

/// Files of a plan that are looked at to tell whether it is cached, besides the large ones.
const SAMPLED_FILES: usize = 64;
const ALWAYS_SAMPLED_FROM: Bytes = Bytes::kib(512);

/// The part of a job that lies on one filesystem.
#[derive(Default)]
pub struct Share {
    /// In order of first use.
    pub reads: Vec<Read>,
    /// Items of which only the metadata is wanted.
    pub names: Vec<usize>,
}

pub struct Run<'a> {
    pub job: &'a Job,
    pub shared: &'a Shared,
    host: Option<View>,
    private: OnceLock<Option<View>>,
    report: Mutex<Report>,
}

impl<'a> Run<'a> {
    pub fn perform(job: &'a Job, shared: &'a Shared) -> Report {
        let start = Instant::now();
        let host = View::own(Arc::clone(&job.mounts));
        let run = Self { job, shared, host, private: OnceLock::new(), report: Mutex::default() };
        let lacks_layout = run.first_cold_item().is_some_and(|cold| run.fetch(cold));
        let (is_finished, elapsed) = (run.goes_on(), start.elapsed());

        let may_survey =
            job.may_survey && job.policy.config.prefetch.metadata_sweep && !job.policy.is_dry_run;
        // The survey looks everything up, which is only free if everything is cached.
        let is_cached = run.report.lock().is_ok_and(|report| report.holdbacks.is_empty());
        let layout = (may_survey && is_cached && (lacks_layout || job.forecast.layout_is_stale))
            .then(|| run.survey());
        Report {
            is_finished,
            elapsed,
            layout: layout.flatten(),
            ..run.report.into_inner().unwrap_or_default()
        }
    }

    pub fn goes_on(&self) -> bool {
        !self.job.leash.is_cancelled()
    }

    pub fn note(&self, change: impl FnOnce(&mut Report)) {
        if let Ok(mut report) = self.report.lock() {
            change(&mut report);
        }
    }

    pub fn hold_back(&self, reason: Holdback) {
        self.note(|report| {
            if !report.holdbacks.contains(&reason) {
                report.holdbacks.push(reason);
            }
        });
    }

    pub fn leased(&self) -> Leased {
        self.shared.leases.current(&self.shared.gauges)
    }

    /// The items above the floor, with their indices.
    pub fn likely_items(&self) -> impl Iterator<Item = (usize, &'a Item)> {
        let items = self.job.forecast.items().iter().enumerate();
        items.filter(|(_, item)| item.chance > self.job.threshold.floor)
    }

    /// Whether an enclosing launch's plan already takes care of this name.
    fn is_under_way(&self, item: &Item) -> bool {
        let mut others = self.job.under_way.iter().filter_map(|other| other.get(item.file));
        others.any(|other| other.chance > self.job.threshold.floor)
    }

    pub fn view_of(&self, name: &FileName) -> Option<&View> {
        if name.is_private() {
            self.private.get_or_init(|| View::of_process(self.job.process?)).as_ref()
        } else {
            self.host.as_ref()
        }
    }

    /// Where `item` is, if that is somewhere to read from.
    pub fn locate(&self, item: &Item) -> Option<(&View, &Arc<Mount>)> {
        let view = self.view_of(&item.name)?;
        let mount = view.mounts.holding(&item.name.bytes)?;
        let filter = &self.job.policy.filter;
        let is_readable = match mount.storage {
            Storage::Local => true,
            Storage::Remote => {
                item.kind == Kind::File
                    && !item.name.is_private()
                    && filter.allows_remote_filesystem(&mount.fs_type)
            }
            Storage::None => false,
        };
        (is_readable && filter.allows_path(&item.name.bytes)).then_some((view, mount))
    }

    /// Looks at a sample of the plan, without any I/O. A warm launch costs no more than this.
    fn first_cold_item(&self) -> Option<&'a Item> {
        let (floor, leased) = (self.job.threshold.floor, self.leased());
        let files = self.likely_items().map(|(_, item)| item).filter(|item| !item.needs.is_empty());
        let stride = (self.job.forecast.items().len() / (2 * SAMPLED_FILES)).max(1);
        let sample = files
            .enumerate()
            .filter(|(at, item)| at % stride == 0 || item.size >= ALWAYS_SAMPLED_FROM);
        sample.map(|(_, item)| item).take_while(|_| self.goes_on()).find(|item| {
            let wanted = select::pages_left(item, &self.job.under_way, floor);
            let Some((view, mount)) = self.locate(item).filter(|_| !wanted.is_empty()) else {
                return false;
            };
            // Even looking at a remote file can hang.
            mount.storage == Storage::Remote
                || match view.open(&item.name, mount, Reach::CachedOnly, &leased) {
                    Ok(file) => file.lacks_any(&wanted),
                    Err(unopened) => unopened == Unopened::NameNotCached,
                }
        })
    }

    /// Whether the directories and inodes of the plan on `device` have to be read.
    pub fn has_cold_names(&self, device: DeviceNumber) -> bool {
        let stride = (self.job.forecast.items().len() / SAMPLED_FILES).max(1);
        let files =
            self.likely_items().map(|(_, item)| item).filter(|item| item.kind == Kind::File);
        files.step_by(stride).filter(|item| !self.is_under_way(item)).any(|item| {
            self.locate(item).is_some_and(|(view, mount)| {
                mount.device == device
                    && view.hold(&item.name.bytes, Reach::CachedOnly).err()
                        == Some(Unopened::NameNotCached)
            })
        })
    }

    /// Returns whether a filesystem could have been swept, had its layout been known.
    fn fetch(&self, first_cold: &Item) -> bool {
        self.note(|report| report.was_cold = true);
        let may_drain =
            self.job.urgency != Urgency::Idle || self.job.policy.config.anticipate.on_battery;
        if !may_drain && power::is_on_battery(Path::new(power::SUPPLIES)) {
            self.hold_back(Holdback::Battery);
            return false;
        }
        if self.shared.memory.machine_room(self.job) == Bytes::ZERO {
            self.hold_back(Holdback::Memory);
            return false;
        }
        let launches = usize::from(self.job.urgency == Urgency::Launch);
        self.shared.cold_launches.fetch_add(launches, Relaxed);
        let lacks_layout = self.serve_all(first_cold);
        self.shared.cold_launches.fetch_sub(launches, Relaxed);
        lacks_layout
    }

    fn serve_all(&self, first_cold: &Item) -> bool {
        // The device of the first file is set to work before the rest is even planned.
        let first =
            self.locate(first_cold).and_then(|(_, mount)| Some((mount.device, self.lane(mount)?)));
        let mut shares = self.shares();
        let own = first.and_then(|(device, lane)| Some((lane, shares.remove(&device)?.1)));
        std::thread::scope(|scope| {
            let others: Vec<_> = shares
                .values()
                .filter_map(|(mount, share)| {
                    super::spawn_scoped(scope, move || self.serve(mount, share))
                })
                .collect();
            let lacks_layout = own.is_some_and(|(lane, share)| lane.serve(&share));
            others
                .into_iter()
                .fold(lacks_layout, |lacks, other| other.join().unwrap_or(false) || lacks)
        })
    }

    fn lane<'r>(&'r self, mount: &'r Mount) -> Option<Lane<'r>> {
        (mount.storage == Storage::Local).then(|| Lane::begin(self, mount))
    }

    fn serve(&self, mount: &Mount, share: &Share) -> bool {
        if mount.storage == Storage::Remote {
            self.fetch_remote(mount, &share.reads);
        }
        self.lane(mount).is_some_and(|lane| lane.serve(share))
    }

    fn shares(&self) -> BTreeMap<DeviceNumber, (&Arc<Mount>, Share)> {
        let Job { forecast, under_way, threshold, .. } = self.job;
        let room = self.shared.memory.room(self.job);
        let (reads, is_cut) =
            select::reads(forecast, under_way, threshold.floor, self.job.budget.min(room));
        if is_cut {
            self.hold_back(if room < self.job.budget {
                Holdback::Memory
            } else {
                Holdback::Budget
            });
        }

        let mut shares = BTreeMap::new();
        let mut devices = vec![None; forecast.items().len()];
        // What lies beyond the budget is not looked up either.
        let horizon = reads.last().map(|read| read.rank).unwrap_or_default();
        for (index, item) in self.likely_items() {
            let Some((_, mount)) = self.locate(item) else { continue };
            devices[index] = Some(mount.device);
            let (_, share) =
                shares.entry(mount.device).or_insert_with(|| (mount, Share::default()));
            let is_wanted = self.job.urgency != Urgency::Guess && (!is_cut || item.rank < horizon);
            if item.needs.is_empty() && is_wanted && !self.is_under_way(item) {
                share.names.push(index);
            }
        }
        for read in reads {
            if let Some((_, share)) = devices[read.item].and_then(|device| shares.get_mut(&device))
            {
                share.reads.push(read);
            }
        }
        shares.retain(|_, (_, share)| !share.reads.is_empty() || !share.names.is_empty());
        shares
    }
}
