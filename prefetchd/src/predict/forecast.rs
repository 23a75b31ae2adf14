//! What is expected to be used, ready to plan from.

use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::types::{Bytes, FileId, FileName, PageRange, PageSet, Probability};

/// How far into a launch something is first needed: the pages and names used before it.
/// Unlike time, this is the same on a cold run and a warm one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A file that is opened.
    File,
    /// A path that is only resolved.
    Lookup,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Need {
    pub pages: PageRange,
    pub rank: Rank,
    pub chance: Probability,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub file: FileId,
    pub name: FileName,
    pub size: Bytes,
    pub kind: Kind,
    pub rank: Rank,
    pub chance: Probability,
    /// In file order. Empty where no pages are known to be used.
    pub needs: Vec<Need>,
}

impl Item {
    pub fn pages_above(&self, threshold: Probability) -> PageSet {
        self.needs.iter().filter(|need| need.chance > threshold).map(|need| need.pages).collect()
    }

    /// When the first of these pages is needed.
    pub fn first_use(&self, pages: PageRange) -> Rank {
        let from = self.needs.partition_point(|need| need.pages.end <= pages.start);
        let needs = self.needs[from..].iter().take_while(|need| need.pages.start < pages.end);
        needs.map(|need| need.rank).min().unwrap_or(self.rank)
    }
}

/// Where the inodes and directories of a launch lie on its ext4 filesystems. Only ever a hint.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub volumes: Vec<VolumeLayout>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeLayout {
    pub uuid: [u8; 16],
    /// Pages of the block device.
    pub metadata: PageSet,
}

#[derive(Debug, Default)]
pub struct Forecast {
    items: Vec<Item>,
    index: HashMap<FileId, u32>,
    pub layout: Arc<Layout>,
    /// The items have changed enough that the layout should be surveyed again.
    pub layout_is_stale: bool,
}

impl Forecast {
    pub fn new(mut items: Vec<Item>) -> Self {
        items.sort_unstable_by_key(|item| (item.rank, item.file));
        let index = items.iter().zip(0..).map(|(item, at)| (item.file, at)).collect();
        Self { items, index, ..Self::default() }
    }

    /// In order of first use.
    pub fn items(&self) -> &[Item] {
        &self.items
    }

    pub fn get(&self, file: FileId) -> Option<&Item> {
        self.index.get(&file).map(|&at| &self.items[at as usize])
    }

    pub fn bytes_above(&self, threshold: Probability) -> Bytes {
        let needs = self.items.iter().flat_map(|item| &item.needs);
        needs.filter(|need| need.chance > threshold).map(|need| need.pages.bytes()).sum()
    }

    /// What several launches of one program have in common; the first is the latest.
    ///
    /// A file's chance falls with the square of the share of launches that have it, so that what
    /// only one of two uses stays under the default floor.
    pub fn common_to(forecasts: &[Arc<Self>]) -> Self {
        let mut items = Vec::new();
        for (at, forecast) in forecasts.iter().enumerate() {
            for item in &forecast.items {
                let has_it = |other: &&Arc<Self>| other.index.contains_key(&item.file);
                if forecasts[..at].iter().any(|earlier| has_it(&earlier)) {
                    continue;
                }
                let share = forecasts.iter().filter(has_it).count() as f32 / forecasts.len() as f32;
                if share > 0.5 {
                    let discount = Probability::new(share * share);
                    let mut item = item.clone();
                    item.chance = item.chance * discount;
                    item.needs.iter_mut().for_each(|need| need.chance = need.chance * discount);
                    items.push(item);
                }
            }
        }
        let layout = forecasts.iter().map(|forecast| &forecast.layout);
        // The smallest layout is the nearest to what all of them share.
        let layout = layout.filter(|layout| !layout.volumes.is_empty()).min_by_key(|layout| {
            layout.volumes.iter().map(|volume| volume.metadata.bytes()).sum::<Bytes>()
        });
        Self { layout: layout.cloned().unwrap_or_default(), ..Self::new(items) }
    }
}
