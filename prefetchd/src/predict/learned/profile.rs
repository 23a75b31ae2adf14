//! The launch set: what the launches of one invocation use, children included.
//!
//! This is Griffioen's probability graph with the whole launch as its look-ahead window, taken
//! down to page ranges, with recency in place of counts. It learns from what programs miss or
//! touch, so a prefetch can never pass for a need.
//!
//! A launch that is known only by its misses, or is killed, or meets a limit, can only add to its
//! profile. One that was traced to its end also counts against what it did not use, from the place
//! at which the hooks were attached.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::files::Files;
use super::history::{History, Recurrence, Tally};
use super::ranges::{Interpretation, LearnedRange, LearnedRanges};
use crate::predict::forecast::{Evidence, Forecast, Growth, Item, Kind, Limit, RankedRange};
use crate::predict::live::{Coverage, FileUsage, Start, Usage};
use crate::types::{
    Bytes, FileId, FileStamp, Layout, PageRange, PageSet, Probability, Rank, Sandbox, VolumeLayout,
};

/// The launches whose names are traced for a new profile, unless one goes as forecast before then.
/// It takes two to tell a library from a scratch file, and one may be cut short.
const TRACES_FOR_A_PROFILE: u8 = 3;
/// A layout is dropped when more than one file in this many has changed. An upgrade gives files new
/// inodes, and sweeping the old ones would be in vain.
const FILES_PER_CHANGE_IN_AN_UPGRADE: usize = 10;
/// A layout is surveyed again when more than one file in this many is new to it. Fewer are
/// quicker to look up one by one.
const FILES_PER_CHANGE_FOR_A_SURVEY: usize = 50;

/// Which profiles are dropped first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Worth {
    WarmOneOff,
    ColdOneOff,
    Repeated,
}

/// A cold launch during which the daemon read nothing, to hold prefetched ones against.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unaided {
    pub duration: Duration,
    pub missed: Bytes,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub file: FileId,
    pub kind: Kind,
    pub size: Bytes,
    pub stamp: FileStamp,
    /// One bit for each launch that used it, the latest lowest: whether it had changed.
    pub changes: u8,
    pub rank: Rank,
    pub history: History,
    pub ranges: LearnedRanges,
    /// The look-up by which it is opened.
    pub link: Option<FileId>,
    /// For a directory, how many of its entries are looked up.
    pub names: u32,
}

impl Entry {
    pub fn new(file: FileId, kind: Kind, rank: Rank, history: History) -> Self {
        Self {
            file,
            kind,
            size: Bytes::ZERO,
            stamp: FileStamp::default(),
            changes: 0,
            rank,
            history,
            ranges: LearnedRanges::default(),
            link: None,
            names: 0,
        }
    }

    fn changes_often(&self) -> bool {
        self.changes.count_ones() >= 2
    }

    /// Takes what a launch did with the file.
    fn adopt(&mut self, usage: &FileUsage, interpretation: &Interpretation, has_all_names: bool) {
        let replaces_names = has_all_names && interpretation.covers(self.rank);
        self.ranges = self.ranges.after(usage, interpretation);
        if interpretation.covers(self.rank) {
            self.rank = interpretation.rank_of(usage.rank);
        }
        self.link = usage.link.or(self.link.filter(|_| !replaces_names));
        self.names = if replaces_names { usage.names } else { self.names.max(usage.names) };
        if usage.kind == Kind::File || replaces_names {
            self.kind = usage.kind;
            self.size = usage.size;
            self.stamp = usage.stamp;
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub entries: Vec<Entry>,
    pub launches: u32,
    /// The count of all launches, at this profile's latest.
    pub last_launch: u64,
    /// Launches whose opens and look-ups are still worth tracing.
    pub traces_left: u8,
    /// What cut the latest traced launch short.
    pub limit: Option<Limit>,
    pub has_been_cold: bool,
    pub unaided: Option<Unaided>,
    /// Where its latest traced launch ran.
    pub sandbox: Option<Arc<Sandbox>>,
    pub layout: Arc<Layout>,
    /// Entries added or changed since the layout was surveyed.
    pub drift: u32,
    pub file_recurrence: Recurrence,
    pub lookup_recurrence: Recurrence,
    pub page_recurrence: Recurrence,
}

impl Profile {
    pub fn untraced() -> Self {
        Self { traces_left: TRACES_FOR_A_PROFILE, ..Self::default() }
    }

    pub fn worth(&self) -> Worth {
        match self.launches {
            2.. => Worth::Repeated,
            _ if self.has_been_cold => Worth::ColdOneOff,
            _ => Worth::WarmOneOff,
        }
    }

    pub fn learn(&mut self, launch: &Usage, coverage: Coverage) {
        let base = Self::interpretation(coverage);
        let [mut files, mut lookups, mut pages] = [Tally::default(); 3];
        let (mut lost_a_steady_file, mut replaced_files) = (false, 0);
        for entry in &mut self.entries {
            let usage = launch.get(entry.file);
            let would_show = coverage.has_all_names || !entry.ranges.as_slice().is_empty();
            if would_show && base.covers(entry.rank) {
                let tally = if entry.kind == Kind::File { &mut files } else { &mut lookups };
                tally.count(entry.history, usage.is_some(), 1);
            } else if usage.is_none() {
                continue;
            }
            lost_a_steady_file |=
                usage.is_none() && entry.kind == Kind::File && entry.history.is_steady();
            entry.history = entry.history.then(usage.is_some());
            // The fault that maps a huge page can go unseen. The next cold launch tells.
            let unseen = base.covers(entry.rank).then(|| entry.ranges.unseen_huge_pages(usage));
            let unseen = unseen.unwrap_or_default();
            let Some(usage) = usage else {
                entry.ranges.make_coarse(&unseen);
                continue;
            };

            let has_changed = usage.kind == Kind::File && entry.stamp != usage.stamp;
            entry.changes = entry.changes << 1 | u8::from(has_changed);
            if has_changed {
                self.drift = self.drift.saturating_add(1);
            } else {
                entry.ranges.tally(usage, &base, &mut pages);
            }
            let presumes = has_changed && !entry.changes_often();
            replaced_files += usize::from(presumes);
            let interpretation = Interpretation { presumes, drops_unused: has_changed, ..base };
            entry.adopt(usage, &interpretation, coverage.has_all_names);
            entry.ranges.make_coarse(&unseen);
        }
        if replaced_files > self.entries.len() / FILES_PER_CHANGE_IN_AN_UPGRADE {
            self.layout = Arc::default();
        }
        self.file_recurrence.update(files);
        self.lookup_recurrence.update(lookups);
        self.page_recurrence.update(pages);
        if lost_a_steady_file {
            // The program has changed, as by an upgrade, so its new files are likely to stay.
            self.file_recurrence = Recurrence::default();
            self.page_recurrence = Recurrence::default();
        }

        self.entries.retain(|entry| !entry.history.has_faded());
        let known: HashSet<_> = self.entries.iter().map(|entry| entry.file).collect();
        for (file, usage) in launch.iter().filter(|(file, _)| !known.contains(file)) {
            let mut entry =
                Entry::new(file, usage.kind, base.rank_of(usage.rank), History::FIRST_SIGHTING);
            entry.adopt(usage, &base, coverage.has_all_names);
            self.entries.push(entry);
            self.drift = self.drift.saturating_add(1);
        }
        self.entries.sort_unstable_by_key(|entry| (entry.rank, entry.file));
        self.entries.shrink_to_fit();
        self.limit = launch.limit();
    }

    /// How to take the files of a launch that are new to its profile.
    fn interpretation(coverage: Coverage) -> Interpretation {
        let rank_offset = match coverage.start {
            Start::At { foreseen, own } => foreseen.0.saturating_sub(own.0),
            Start::AtExec | Start::Never => 0,
        };
        let covered_from = coverage.has_all_pages.then_some(coverage.first_rank());
        Interpretation { covered_from, rank_offset, presumes: true, drops_unused: false }
    }

    pub fn entry(&self, file: FileId) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.file == file)
    }

    pub fn is_exact(&self) -> bool {
        self.entries.iter().any(|entry| entry.ranges.is_exact())
    }

    /// Cuts each file down to the pages that `forecast` has of it, if those are exact.
    pub fn inherit_exact_pages(&mut self, forecast: &Forecast) {
        for entry in &mut self.entries {
            let item = forecast.get(entry.file).filter(|it| it.stamp == Some(entry.stamp));
            if let Some(item) = item.filter(|item| item.is_exact()) {
                entry.ranges.make_exact(&item.pages_above(Probability::NEVER));
            }
        }
    }

    /// Gives each entry the name that `rename` has for it, if any.
    pub fn rename(&mut self, mut rename: impl FnMut(FileId) -> Option<FileId>) {
        for entry in &mut self.entries {
            if let Some(file) = rename(entry.file) {
                (entry.file, entry.stamp) = (file, Item::NEVER_SEEN);
                self.drift = self.drift.saturating_add(1);
            }
        }
        if self.drift as usize > self.entries.len() / FILES_PER_CHANGE_IN_AN_UPGRADE {
            self.layout = Arc::default();
        }
        let mut seen = HashSet::default();
        self.entries.retain(|entry| seen.insert(entry.file));
    }

    /// The directories that it names besides its files.
    pub fn trees(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.sandbox.iter().flat_map(|sandbox| sandbox.trees())
    }

    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.entries.iter().map(|entry| entry.file)
    }

    /// Adds inode and directory blocks.
    pub fn extend_layout(&mut self, more: VolumeLayout) {
        /// A layout that has grown beyond this has mostly gone stale, and starts afresh.
        const MAX_METADATA: Bytes = Bytes::mib(256);
        let volumes = &mut Arc::make_mut(&mut self.layout).volumes;
        match volumes.iter_mut().find(|known| known.uuid == more.uuid) {
            Some(known) if known.metadata.bytes() < MAX_METADATA => {
                known.metadata.include(&more.metadata)
            }
            Some(known) => *known = more,
            None => volumes.push(more),
        }
    }

    /// A survey knows only the names that were traced, so the blocks that were missed stay.
    pub fn adopt_survey(&mut self, surveyed: Layout) {
        let is_in_use =
            |known: &VolumeLayout| surveyed.volumes.iter().any(|it| it.uuid == known.uuid);
        Arc::make_mut(&mut self.layout).volumes.retain(is_in_use);
        surveyed.volumes.into_iter().for_each(|volume| self.extend_layout(volume));
        self.drift = 0;
    }

    /// One that was far less cold than the one that is kept says less.
    pub fn adopt_unaided(&mut self, unaided: Unaided) {
        let colder = self.unaided.filter(|kept| kept.missed > unaided.missed.scaled(2.0));
        self.unaided = colder.or(Some(unaided));
    }

    /// For a file whose faults cannot be seen.
    pub fn include_pages(&mut self, file: FileId, pages: &PageSet) {
        if let Some(entry) = self.entries.iter_mut().find(|entry| entry.file == file) {
            entry.ranges = entry.ranges.including(pages, entry.rank);
        }
    }

    pub fn forecast(&self, files: &Files) -> Forecast {
        let items = self.entries.iter().filter_map(|entry| self.item(entry, files));
        let mut forecast = Forecast::new(items.collect());
        forecast.layout = Arc::clone(&self.layout);
        forecast.layout_is_stale =
            self.drift as usize > self.entries.len() / FILES_PER_CHANGE_FOR_A_SURVEY;
        forecast.sandbox = self.sandbox.clone();
        forecast
    }

    fn item(&self, entry: &Entry, files: &Files) -> Option<Item> {
        let chance = entry.history.chance(match entry.kind {
            Kind::File => self.file_recurrence,
            Kind::Lookup => self.lookup_recurrence,
        });
        let ranked = |learned: &LearnedRange| {
            // The pages of a file seen once stand or fall with it.
            let is_bound = entry.history == History::FIRST_SIGHTING
                || matches!(learned.evidence, Evidence::Presumed | Evidence::Coarse);
            let own = learned.history.chance(self.page_recurrence);
            RankedRange {
                pages: learned.pages.intersect(PageRange::whole(entry.size)),
                rank: learned.rank,
                chance: if is_bound { chance } else { own.min(chance) },
                evidence: learned.evidence,
            }
        };
        let ranges = entry.ranges.as_slice().iter().map(ranked);
        let known = files.get(entry.file)?;
        let growth = match entry.changes_often() {
            _ if known.is_code() => Growth::Throughout,
            true => Growth::AtTheEnd,
            false => Growth::Unknown,
        };
        Some(Item {
            file: entry.file,
            name: known.name.clone(),
            growth,
            size: entry.size,
            stamp: Some(entry.stamp).filter(|&it| !entry.changes_often() || it == Item::NEVER_SEEN),
            kind: entry.kind,
            rank: entry.rank,
            chance,
            ranges: ranges.filter(|range| !range.pages.is_empty()).collect(),
            link: entry.link.and_then(|link| Some(files.get(link)?.name.clone())),
            names: entry.names,
        })
    }

    pub fn size_bytes(&self) -> usize {
        let ranges: usize =
            self.entries.iter().map(|entry| size_of_val(entry.ranges.as_slice())).sum();
        let layout = self.layout.volumes.iter().map(|volume| size_of_val(volume.metadata.ranges()));
        let sandbox = self.sandbox.as_ref().map_or(0, |sandbox| sandbox.size_bytes());
        2 * size_of::<Self>()
            + size_of_val(&*self.entries)
            + ranges
            + sandbox
            + layout.sum::<usize>()
    }
}
