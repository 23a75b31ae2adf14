//! Aggregating groups (Amer and Long, 2001).
//!
//! Each file keeps a short list of its immediate successors in the machine's stream, likeliest
//! first. A miss fetches a whole group: with up to three files, the requested one and the head of
//! its list; with more, the chain of likeliest successors as far as it goes, then the list.
//! The members are unconfirmed, so they enter the cache at its cold end.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::model::{Access, Model, Placement, Prediction};
use super::table::{Format, HeapSize, Table};
use crate::config::{GroupConfig, ListPolicy};
use crate::types::{FileId, Probability};

const FORMAT: Format = Format { name: "group", version: 1 };

#[derive(Default, Serialize, Deserialize)]
struct Successors {
    /// With their counts, which halve when one is full.
    list: SmallVec<[(FileId, u8); 1]>,
    latest: Option<FileId>,
}

impl HeapSize for Successors {
    fn heap_bytes(&self) -> usize {
        self.list.heap_bytes()
    }
}

impl Successors {
    fn note(&mut self, file: FileId, config: GroupConfig) {
        let is_repeat = self.latest.replace(file) == Some(file);
        let position = self.list.iter().position(|entry| entry.0 == file);
        let gain = match config.policy {
            ListPolicy::Lru => 0,
            ListPolicy::Lfu => 1,
            ListPolicy::Stability => u8::from(is_repeat),
            ListPolicy::Static => {
                if position.is_none() && self.list.len() < config.successors.get() {
                    self.list.push((file, 0));
                }
                return;
            }
        };
        if self.list.iter().any(|entry| entry.1 == u8::MAX) {
            self.list.iter_mut().for_each(|entry| entry.1 /= 2);
        }
        let count = position.map_or(0, |index| self.list.remove(index).1) + gain;
        self.list.truncate(config.successors.get() - 1);
        let outranks = |entry: &(FileId, u8)| config.policy != ListPolicy::Lru && entry.1 > count;
        self.list.insert(self.list.partition_point(outranks), (file, count));
    }
}

pub struct Groups {
    config: GroupConfig,
    files: Table<FileId, Successors>,
    latest: Option<FileId>,
}

impl Groups {
    pub fn new(config: GroupConfig) -> Self {
        Self { config, files: Table::default(), latest: None }
    }

    fn successors(&self, file: FileId) -> impl Iterator<Item = FileId> {
        self.files.get(&file).into_iter().flat_map(|known| &known.list).map(|entry| entry.0)
    }
}

impl Model for Groups {
    fn observe(&mut self, access: &Access) {
        if let Some(previous) = self.latest.replace(access.file) {
            self.files.update(previous, Successors::default, |s| s.note(access.file, self.config));
        }
    }

    fn predict(&mut self, access: &Access, _: usize, predictions: &mut Vec<Prediction>) {
        let size = self.config.size.get();
        let chain = std::iter::successors(Some(access.file), |&file| self.successors(file).next());
        let chain = chain.take(if size > 3 { size } else { 0 });
        let mut group = SmallVec::<[FileId; 16]>::from_elem(access.file, 1);
        for file in chain.chain(self.successors(access.file)) {
            if group.len() < size && !group.contains(&file) {
                group.push(file);
            }
        }
        // The paper fetches a group whatever its confidence.
        let members = group[1..].iter();
        predictions.extend(members.map(|&file| Prediction { file, chance: Probability::CERTAIN }));
    }

    fn placement(&self) -> Placement {
        Placement::ColdEndOnMiss
    }

    fn retain(&mut self, keep: &dyn Fn(FileId) -> bool) {
        self.files.retain(|&file, successors| {
            successors.list.retain(|entry| keep(entry.0));
            successors.list.shrink_to_fit();
            successors.latest = successors.latest.filter(|&file| keep(file));
            keep(file) && !successors.list.is_empty()
        });
        self.latest = self.latest.filter(|&file| keep(file));
    }

    fn size_bytes(&self) -> usize {
        self.files.size_bytes()
    }

    fn save(&self) -> Vec<u8> {
        FORMAT.save(&self.files)
    }

    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()> {
        self.files = FORMAT.restore(saved)?;
        Ok(())
    }
}
