//! The state as 0.1.0 stored it, field by field and in order, and its migration.

use std::sync::Arc;

use foldhash::HashMap;
use serde::Deserialize;

use crate::config::ModelKind;
use crate::predict::learned::{self, Habit, History, RecentPages, Recurrence};
use crate::predict::{self, Evidence, Kind};
use crate::types::{
    Bytes, FileId, FileName, FileStamp, LaunchKey, Layout, PageRange, ProgramId, Rank, Uid,
};

/// A profile that 0.1.0 had seen this often was as good as it would get.
const SETTLED_FROM_LAUNCHES: u32 = 2;

#[derive(Deserialize)]
pub struct Snapshot {
    files: Vec<Known>,
    profiles: Vec<(LaunchKey, Profile)>,
    large_files: Vec<(ProgramId, FileId, RecentPages)>,
    habits: Vec<(LaunchKey, Habit)>,
    model_kind: ModelKind,
    model: Vec<u8>,
}

#[derive(Deserialize)]
struct Known {
    name: FileName,
    size: Bytes,
    stamp: FileStamp,
    owner: Uid,
    executed: bool,
    last_use: u64,
}

#[derive(Deserialize)]
struct Profile {
    entries: Vec<Entry>,
    launches: u32,
    last_launch: u64,
    layout: Arc<Layout>,
    drift: u32,
    file_recurrence: Recurrence,
    lookup_recurrence: Recurrence,
    page_recurrence: Recurrence,
}

#[derive(Deserialize)]
struct Entry {
    file: FileId,
    kind: Kind,
    stamp: FileStamp,
    rank: Rank,
    history: History,
    ranges: Vec<(PageRange, Rank, History)>,
}

impl Snapshot {
    pub fn migrate(self) -> predict::Snapshot {
        let sizes = self.files.iter().map(|known| (known.name.id(), known.size)).collect();
        let profiles =
            self.profiles.into_iter().map(|(key, profile)| (key, profile.migrate(&sizes)));
        predict::Snapshot {
            profiles: profiles.collect(),
            files: self.files.into_iter().map(Known::migrate).collect(),
            services: Vec::new(),
            large_files: self.large_files,
            habits: self.habits,
            model_kind: self.model_kind,
            model: self.model,
        }
    }
}

impl Known {
    fn migrate(self) -> learned::Known {
        let Self { name, size, stamp, owner, executed, last_use } = self;
        learned::Known { name, size, stamp, owner, executed, last_use }
    }
}

impl Profile {
    fn migrate(self, sizes: &HashMap<FileId, Bytes>) -> learned::Profile {
        learned::Profile {
            entries: self.entries.into_iter().map(|entry| entry.migrate(sizes)).collect(),
            launches: self.launches,
            last_launch: self.last_launch,
            traces_left: u8::from(self.launches < SETTLED_FROM_LAUNCHES),
            layout: self.layout,
            drift: self.drift,
            file_recurrence: self.file_recurrence,
            lookup_recurrence: self.lookup_recurrence,
            page_recurrence: self.page_recurrence,
            ..learned::Profile::untraced()
        }
    }
}

impl Entry {
    fn migrate(self, sizes: &HashMap<FileId, Bytes>) -> learned::Entry {
        let range = |(pages, rank, history)| learned::LearnedRange {
            pages,
            rank,
            history,
            evidence: Evidence::History,
        };
        learned::Entry {
            size: sizes.get(&self.file).copied().unwrap_or_default(),
            stamp: self.stamp,
            ranges: self.ranges.into_iter().map(range).collect::<Vec<_>>().into(),
            ..learned::Entry::new(self.file, self.kind, self.rank, self.history)
        }
    }
}
