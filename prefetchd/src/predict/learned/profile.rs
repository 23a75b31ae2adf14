//! The launch set: what the launches of one invocation use, children included.
//!
//! This is Griffioen's probability graph with the whole launch as its look-ahead window, taken
//! down to page ranges, with recency in place of counts. It learns from what programs touch,
//! cached or not, so a prefetch can never pass for a need.
//!
//! A launch is not always seen whole: the probes wake a moment after its exec, and it may be killed
//! or meet a limit. What it used is learned all the same. What it did not use counts against the
//! profile only over the ranks at which it was watched.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::files::Files;
use super::history::{History, Recurrence, Tally};
use super::ranges::{Interpretation, LearnedRange, LearnedRanges};
use crate::predict::forecast::{Forecast, Item, Kind, Limit, RankedRange};
use crate::predict::live::{Coverage, FileUsage, Novelty, Start, Usage};
use crate::types::{
    Bytes, FileId, FileStamp, Layout, Move, PageRange, PageSet, Probability, Rank, Sandbox, below,
};

/// Warm launches that are traced for a new profile, unless one goes as forecast before then.
const LESSONS: u8 = 3;
/// A program whose new files come back less often than this has nothing to teach.
const FICKLE_BELOW: Probability = Probability::new(0.1);
/// One launch in so many gives it another chance.
const FICKLE_RETRY_LAUNCHES: u32 = 16;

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
    fn adopt(&mut self, usage: &FileUsage, interpretation: &Interpretation) {
        self.ranges = self.ranges.after(usage, interpretation);
        self.rank = Rank(usage.rank.0.saturating_add(interpretation.rank_offset));
        self.link = usage.link.or(self.link.filter(|_| self.rank < interpretation.watched.start));
        let saw_all = interpretation.watched.end == Rank(u32::MAX);
        self.names = if saw_all { usage.names } else { self.names.max(usage.names) };
        if usage.kind == Kind::File || interpretation.watched.contains(&self.rank) {
            self.kind = usage.kind;
            self.size = usage.size;
            self.stamp = usage.stamp;
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub entries: Vec<Entry>,
    pub launches: u32,
    /// The count of all launches, at this profile's latest.
    pub last_launch: u64,
    /// Warm launches that are still worth tracing.
    pub lessons_left: u8,
    /// What cut the latest traced launch short.
    pub limit: Option<Limit>,
    pub miss_cost: Option<Duration>,
    /// Where its latest traced launch ran.
    pub sandbox: Option<Arc<Sandbox>>,
    /// Where its latest traced launch found the trees that had moved.
    pub moved_trees: Vec<Vec<u8>>,
    /// They have not been in one place twice running, so they are read only once they are found.
    pub is_roaming: bool,
    pub layout: Arc<Layout>,
    /// Entries added or changed since the layout was surveyed.
    pub drift: u32,
    pub file_recurrence: Recurrence,
    pub lookup_recurrence: Recurrence,
    pub page_recurrence: Recurrence,
}

impl Default for Profile {
    fn default() -> Self {
        Self {
            entries: Vec::new(),
            launches: 0,
            last_launch: 0,
            lessons_left: LESSONS,
            limit: None,
            miss_cost: None,
            sandbox: None,
            moved_trees: Vec::new(),
            is_roaming: false,
            layout: Arc::default(),
            drift: 0,
            file_recurrence: Recurrence::default(),
            lookup_recurrence: Recurrence::default(),
            page_recurrence: Recurrence::default(),
        }
    }
}

impl Profile {
    pub fn novelty(&self) -> Novelty {
        if self.lessons_left > 0 {
            Novelty::Unsettled
        } else if self.file_recurrence.get() < FICKLE_BELOW
            && !self.launches.is_multiple_of(FICKLE_RETRY_LAUNCHES)
        {
            Novelty::Fickle
        } else {
            Novelty::Settled
        }
    }

    /// Learns from a launch that was traced.
    pub fn learn(&mut self, launch: &Usage, coverage: Coverage) {
        let (watched, rank_offset) = self.watched_ranks(launch, coverage);
        let interpretation = |presumes, drops_unused| Interpretation {
            watched: watched.clone(),
            rank_offset,
            presumes,
            drops_unused,
        };
        let [mut files, mut lookups, mut pages] = [Tally::default(); 3];
        let mut lost_a_steady_file = false;
        for entry in &mut self.entries {
            let usage = launch.get(entry.file);
            if usage.is_none() && !watched.contains(&entry.rank) {
                continue;
            }
            let tally = if entry.kind == Kind::File { &mut files } else { &mut lookups };
            tally.count(entry.history, usage.is_some(), 1);
            lost_a_steady_file |=
                usage.is_none() && entry.kind == Kind::File && entry.history.is_steady();
            entry.history = entry.history.then(usage.is_some());
            let Some(usage) = usage else { continue };

            let has_changed = usage.kind == Kind::File && entry.stamp != usage.stamp;
            entry.changes = entry.changes << 1 | u8::from(has_changed);
            if has_changed {
                self.drift = self.drift.saturating_add(1);
            } else {
                entry.ranges.tally(usage, &watched, &mut pages);
            }
            entry.adopt(usage, &interpretation(has_changed && !entry.changes_often(), has_changed));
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
            let mut entry = Entry::new(file, usage.kind, usage.rank, History::FIRST_SIGHTING);
            entry.adopt(usage, &interpretation(true, false));
            self.entries.push(entry);
            self.drift = self.drift.saturating_add(1);
        }
        self.entries.sort_unstable_by_key(|entry| (entry.rank, entry.file));
        self.entries.shrink_to_fit();
        self.limit = launch.limit();
    }

    /// The ranks of this profile over which `launch` was watched, and how far its own lag behind.
    fn watched_ranks(&self, launch: &Usage, coverage: Coverage) -> (Range<Rank>, u32) {
        let start = coverage.first_rank(|file| Some(self.entry(file)?.rank));
        let offset = match coverage.start {
            Start::At(file) => {
                start.0.saturating_sub(launch.get(file).map_or(0, |first| first.rank.0))
            }
            Start::AtExec | Start::Never => 0,
        };
        if coverage.has_end {
            return (start..Rank(u32::MAX), offset);
        }
        let reached = self.entries.iter().filter_map(|entry| {
            let usage = launch.get(entry.file)?;
            Some(entry.ranges.furthest_used(usage).unwrap_or(entry.rank))
        });
        // One late file that it happened to use early does not mean that it got that far.
        let progress = Rank(launch.progress().0.saturating_add(offset));
        (start..reached.max().unwrap_or_default().min(progress), offset)
    }

    pub fn entry(&self, file: FileId) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.file == file)
    }

    /// Follows each traced launch.
    pub fn note_moves(&mut self, moves: &[Move]) {
        self.is_roaming = !moves.is_empty() && (self.launches <= 2 || !self.moved_trees.is_empty());
        self.moved_trees = moves.iter().map(|moved| moved.to().to_vec()).collect();
    }

    /// Gives each entry the name that `rename` has for it, if any.
    pub fn rename(&mut self, mut rename: impl FnMut(FileId) -> Option<FileId>) {
        for entry in &mut self.entries {
            if let Some(file) = rename(entry.file) {
                entry.file = file;
                self.drift = self.drift.saturating_add(1);
            }
        }
        let mut seen = HashSet::default();
        self.entries.retain(|entry| seen.insert(entry.file));
    }

    /// The directories that it names besides its files.
    pub fn trees(&self) -> impl Iterator<Item = &Vec<u8>> {
        let of_sandbox = self.sandbox.iter().flat_map(|sandbox| {
            sandbox
                .layers
                .iter()
                .chain(&sandbox.chroot)
                .chain(sandbox.binds.iter().map(|bind| &bind.source))
        });
        of_sandbox.chain(&self.moved_trees)
    }

    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.entries.iter().map(|entry| entry.file)
    }

    pub fn include_pages(&mut self, file: FileId, pages: &PageSet) {
        if let Some(entry) = self.entries.iter_mut().find(|entry| entry.file == file) {
            entry.ranges = entry.ranges.including(pages, entry.rank);
        }
    }

    pub fn forecast(&self, files: &Files) -> Forecast {
        let items = self.entries.iter().filter_map(|entry| self.item(entry, files));
        let whole = self.forecast_of(items.collect());
        if !self.is_roaming {
            return whole;
        }
        let roams = |item: &Item| {
            self.moved_trees.iter().any(|tree| below(&item.name.bytes, tree).is_some())
        };
        let mut fixed =
            self.forecast_of(whole.items().iter().filter(|item| !roams(item)).cloned().collect());
        fixed.with_roaming = Some(Arc::new(whole));
        fixed
    }

    fn forecast_of(&self, items: Vec<Item>) -> Forecast {
        let mut forecast = Forecast::new(items);
        forecast.layout = Arc::clone(&self.layout);
        forecast.layout_is_stale = self.drift as usize > self.entries.len() / 50;
        forecast.miss_cost = self.miss_cost;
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
            let is_bound = entry.history == History::FIRST_SIGHTING || learned.is_presumed;
            let own = learned.history.chance(self.page_recurrence);
            RankedRange {
                pages: learned.pages.intersect(PageRange::whole(entry.size)),
                rank: learned.rank,
                chance: if is_bound { chance } else { own.min(chance) },
            }
        };
        let ranges = entry.ranges.as_slice().iter().map(ranked);
        Some(Item {
            file: entry.file,
            name: files.get(entry.file)?.name.clone(),
            size: entry.size,
            stamp: (!entry.changes_often()).then_some(entry.stamp),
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
