//! The launch set: what the launches of one invocation use, children included.
//!
//! This is Griffioen's probability graph with the whole launch as its look-ahead window, taken
//! down to page ranges, with recency in place of counts. It learns from what programs touch,
//! cached or not, so a prefetch can never pass for a need.

use std::sync::Arc;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::forecast::{Forecast, Item, Kind, Layout, Need, Rank};
use super::history::{History, Recurrence, Tally};
use super::recording::Recording;
use super::runs::{Run, Runs};
use crate::types::{FileId, FileStamp, Invocation, PageRange, PageSet, ProgramId, Uid};

/// Whose launch of what.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LaunchKey {
    pub program: ProgramId,
    pub invocation: Invocation,
    pub user: Uid,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub file: FileId,
    pub kind: Kind,
    pub stamp: FileStamp,
    pub rank: Rank,
    pub history: History,
    pub runs: Runs,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub entries: Vec<Entry>,
    pub launches: u32,
    /// The library's count of launches, at this profile's latest.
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
    pub fn learn(&mut self, recording: &Recording) {
        let [mut files, mut lookups, mut pages] = [Tally::default(); 3];
        let mut lost_a_steady_file = false;
        for entry in &mut self.entries {
            let usage = recording.get(entry.file);
            let tally = if entry.kind == Kind::File { &mut files } else { &mut lookups };
            tally.count(entry.history, usage.is_some(), 1);
            lost_a_steady_file |=
                usage.is_none() && entry.kind == Kind::File && entry.history.is_steady();
            entry.history = entry.history.then(usage.is_some());
            let Some(usage) = usage else { continue };

            entry.runs.tally(usage, &mut pages);
            if entry.stamp != usage.stamp {
                entry.runs = Runs::default();
                self.drift = self.drift.saturating_add(1);
            }
            entry.runs = entry.runs.after(usage);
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
        for (file, usage) in recording.iter().filter(|(file, _)| !known.contains(file)) {
            self.entries.push(Entry {
                file,
                kind: usage.kind,
                stamp: usage.stamp,
                rank: usage.rank,
                history: History::FIRST_SIGHTING,
                runs: Runs::default().after(usage),
            });
            self.drift = self.drift.saturating_add(1);
        }
        self.entries.sort_unstable_by_key(|entry| (entry.rank, entry.file));
        self.entries.shrink_to_fit();
    }

    /// Learns from a launch of which only the opens are known. Returns whether anything changed.
    pub fn learn_opens(&mut self, recording: &Recording) -> bool {
        let mut changed = false;
        for entry in self.entries.iter_mut().filter(|entry| entry.kind == Kind::File) {
            let was_opened = recording.get(entry.file).is_some();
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
            entry.runs = entry.runs.including(pages, entry.rank);
        }
    }

    pub fn forecast(&self, catalog: &Catalog) -> Forecast {
        let items = self.entries.iter().filter_map(|entry| {
            let known = catalog.get(entry.file)?;
            let chance = entry.history.chance(match entry.kind {
                Kind::File => self.file_recurrence,
                Kind::Lookup => self.lookup_recurrence,
            });
            let need = |run: &Run| {
                // The pages of a file seen once stand or fall with it.
                let own = run.history.chance(self.page_recurrence);
                let is_bound = entry.history == History::FIRST_SIGHTING || own > chance;
                let pages = run.pages.intersect(PageRange::whole(known.size));
                Need { pages, rank: run.rank, chance: if is_bound { chance } else { own } }
            };
            let needs = entry.runs.as_slice().iter().map(need);
            Some(Item {
                file: entry.file,
                name: known.name.clone(),
                size: known.size,
                kind: entry.kind,
                rank: entry.rank,
                chance,
                needs: needs.filter(|need| !need.pages.is_empty()).collect(),
            })
        });
        let mut forecast = Forecast::new(items.collect());
        forecast.layout = Arc::clone(&self.layout);
        forecast.layout_is_stale = self.drift as usize > self.entries.len() / 50;
        forecast
    }

    pub fn size_bytes(&self) -> usize {
        let runs: usize = self.entries.iter().map(|entry| size_of_val(entry.runs.as_slice())).sum();
        let layout = self.layout.volumes.iter().map(|volume| size_of_val(volume.metadata.ranges()));
        2 * size_of::<Self>() + size_of_val(&*self.entries) + runs + layout.sum::<usize>()
    }
}
