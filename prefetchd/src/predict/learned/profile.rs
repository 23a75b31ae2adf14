//! The launch set: what the launches of one invocation use, children included.
//!
//! This is Griffioen's probability graph with the whole launch as its look-ahead window, taken
//! down to page ranges, with recency in place of counts. It learns from what programs touch,
//! cached or not, so a prefetch can never pass for a need.

use std::sync::Arc;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::files::Files;
use super::history::{History, Recurrence, Tally};
use super::ranges::{LearnedRange, LearnedRanges};
use crate::predict::forecast::{Forecast, Item, Kind, RankedRange};
use crate::predict::live::Usage;
use crate::types::{FileId, FileStamp, Layout, PageRange, PageSet, Rank};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub file: FileId,
    pub kind: Kind,
    pub stamp: FileStamp,
    pub rank: Rank,
    pub history: History,
    pub ranges: LearnedRanges,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub entries: Vec<Entry>,
    pub launches: u32,
    /// The count of all launches, at this profile's latest.
    pub last_launch: u64,
    pub layout: Arc<Layout>,
    /// Entries added or changed since the layout was surveyed.
    pub drift: u32,
    pub file_recurrence: Recurrence,
    pub lookup_recurrence: Recurrence,
    pub page_recurrence: Recurrence,
}

impl Profile {
    /// Learns from a launch whose pages and look-ups were traced.
    pub fn learn(&mut self, launch: &Usage) {
        let [mut files, mut lookups, mut pages] = [Tally::default(); 3];
        let mut lost_a_steady_file = false;
        for entry in &mut self.entries {
            let usage = launch.get(entry.file);
            let tally = if entry.kind == Kind::File { &mut files } else { &mut lookups };
            tally.count(entry.history, usage.is_some(), 1);
            lost_a_steady_file |=
                usage.is_none() && entry.kind == Kind::File && entry.history.is_steady();
            entry.history = entry.history.then(usage.is_some());
            let Some(usage) = usage else { continue };

            entry.ranges.tally(usage, &mut pages);
            if entry.stamp != usage.stamp {
                entry.ranges = LearnedRanges::default();
                self.drift = self.drift.saturating_add(1);
            }
            entry.ranges = entry.ranges.after(usage);
            (entry.kind, entry.stamp, entry.rank) = (usage.kind, usage.stamp, usage.rank);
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
            self.entries.push(Entry {
                file,
                kind: usage.kind,
                stamp: usage.stamp,
                rank: usage.rank,
                history: History::FIRST_SIGHTING,
                ranges: LearnedRanges::default().after(usage),
            });
            self.drift = self.drift.saturating_add(1);
        }
        self.entries.sort_unstable_by_key(|entry| (entry.rank, entry.file));
        self.entries.shrink_to_fit();
    }

    /// Learns from a launch of which only the opens are known. Returns whether anything changed.
    pub fn learn_opens(&mut self, launch: &Usage) -> bool {
        let mut changed = false;
        for entry in self.entries.iter_mut().filter(|entry| entry.kind == Kind::File) {
            let was_opened = launch.get(entry.file).is_some();
            // What goes as expected changes nothing, so the forecast need not be built again.
            if !(was_opened && entry.history.is_steady()) {
                entry.history = entry.history.then(was_opened);
                changed = true;
            }
        }
        self.entries.retain(|entry| !entry.history.has_faded());
        changed
    }

    pub fn entry(&self, file: FileId) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.file == file)
    }

    pub fn include_pages(&mut self, file: FileId, pages: &PageSet) {
        if let Some(entry) = self.entries.iter_mut().find(|entry| entry.file == file) {
            entry.ranges = entry.ranges.including(pages, entry.rank);
        }
    }

    pub fn forecast(&self, files: &Files) -> Forecast {
        let items = self.entries.iter().filter_map(|entry| {
            let known = files.get(entry.file)?;
            let chance = entry.history.chance(match entry.kind {
                Kind::File => self.file_recurrence,
                Kind::Lookup => self.lookup_recurrence,
            });
            let ranked = |learned: &LearnedRange| {
                // The pages of a file seen once stand or fall with it.
                let own = learned.history.chance(self.page_recurrence);
                let is_bound = entry.history == History::FIRST_SIGHTING || own > chance;
                let pages = learned.pages.intersect(PageRange::whole(known.size));
                RankedRange {
                    pages,
                    rank: learned.rank,
                    chance: if is_bound { chance } else { own },
                }
            };
            let ranges = entry.ranges.as_slice().iter().map(ranked);
            Some(Item {
                file: entry.file,
                name: known.name.clone(),
                size: known.size,
                kind: entry.kind,
                rank: entry.rank,
                chance,
                ranges: ranges.filter(|range| !range.pages.is_empty()).collect(),
            })
        });
        let mut forecast = Forecast::new(items.collect());
        forecast.layout = Arc::clone(&self.layout);
        forecast.layout_is_stale = self.drift as usize > self.entries.len() / 50;
        forecast
    }

    pub fn size_bytes(&self) -> usize {
        let ranges: usize =
            self.entries.iter().map(|entry| size_of_val(entry.ranges.as_slice())).sum();
        let layout = self.layout.volumes.iter().map(|volume| size_of_val(volume.metadata.ranges()));
        2 * size_of::<Self>() + size_of_val(&*self.entries) + ranges + layout.sum::<usize>()
    }
}
