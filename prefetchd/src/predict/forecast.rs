//! What is expected to be used, ready to plan from.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use crate::types::{
    Bytes, FileId, FileName, FileStamp, Layout, Move, PageRange, PageSet, Probability, Rank,
    Sandbox, below,
};

/// How far a range may have shifted in a file whose size has changed, beyond its proportion.
/// One fault maps this much, so a smaller margin would save little.
const MOST_DRIFT: Bytes = Bytes::kib(64);
/// The share of a forecast that must lie behind a symlink for a job to check where that leads.
const LEAST_SHARE: Probability = Probability::new(0.01);
/// The trees behind symlinks that are weighed, since each takes a pass over the forecast.
const MOST_TREES: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A file that is opened.
    File,
    /// A path that is only resolved.
    #[default]
    Lookup,
}

/// What ended the learning of a launch before the launch was over. It displays as the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Limit {
    #[error(
        "the limit on a launch's files; that doubles at each launch, up to half of [learn] max_files"
    )]
    Files,
    #[error("the limit on a launch's page ranges, four for each file that it may have")]
    Ranges,
    #[error("the limit of 262,144 look-ups")]
    Lookups,
    #[error("[learn] window")]
    Window,
    #[error("the limit on all launches in progress")]
    Crowding,
    #[error("dropped events; raise [learn] ring_size")]
    DroppedEvents,
    /// Only in profiles that 0.2.0 stored.
    #[error("[learn] cpu_budget")]
    CpuBudget,
}

/// Why a range is in its profile. Formats 1 and 2 of the state have only the first two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Evidence {
    /// Its history tells.
    History,
    /// It came with the file itself, or with a change to it, and has not been put to the test yet.
    /// Until then it is as likely as the file, however seldom the program's other new pages are
    /// used again.
    Presumed,
    /// Presumed likewise, but it may be no more than part of a large folio that was mapped, or a huge
    /// page whose use went unseen. The daemon reads into the smallest folios, so its use then shows.
    Coarse,
    /// Its history tells, and `try --exact` has found that each of its pages is touched.
    Exact,
}

/// Where a file's pages go when its size changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Growth {
    /// A new build of a program keeps its parts in their order, at about the same fractions of it.
    Throughout,
    /// Data that changes all the time stays where it is.
    AtTheEnd,
    /// Either may hold, so both places are read.
    Unknown,
}

/// Pages, with how soon and how surely they are needed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RankedRange {
    pub pages: PageRange,
    pub rank: Rank,
    pub chance: Probability,
    pub evidence: Evidence,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    pub file: FileId,
    pub name: FileName,
    /// When its pages were learned.
    pub size: Bytes,
    /// Likewise, unless it changes so often that a change is no news.
    pub stamp: Option<FileStamp>,
    pub growth: Growth,
    pub kind: Kind,
    pub rank: Rank,
    pub chance: Probability,
    /// In file order. Empty where no pages are known to be used.
    pub ranges: Vec<RankedRange>,
    /// The path by which it is opened, if that holds a symlink.
    pub link: Option<FileName>,
    /// For a directory, how many of its entries are looked up.
    pub names: u32,
}

impl Item {
    /// The stamp of a file that has been renamed in its profile, until a launch uses it.
    pub const NEVER_SEEN: FileStamp = FileStamp(0);

    /// A file of which only the name is known.
    pub fn named(name: FileName) -> Self {
        Self::file(name, Bytes::ZERO, &PageSet::default(), Rank(0), Probability::NEVER)
    }

    /// A file of which all of `pages` are as likely, and needed as soon.
    pub fn file(
        name: FileName,
        size: Bytes,
        pages: &PageSet,
        rank: Rank,
        chance: Probability,
    ) -> Self {
        let ranges = pages.ranges().iter().map(|&pages| RankedRange {
            pages,
            rank,
            chance,
            evidence: Evidence::History,
        });
        Self {
            file: name.id(),
            name,
            size,
            stamp: None,
            growth: Growth::Unknown,
            kind: Kind::File,
            rank,
            chance,
            ranges: ranges.collect(),
            link: None,
            names: 0,
        }
    }

    pub fn pages_above(&self, threshold: Probability) -> PageSet {
        let likely = self.ranges.iter().filter(|range| range.chance > threshold);
        likely.map(|range| range.pages).collect()
    }

    /// A digest of its name, and of its ranges that are likelier than `threshold`.
    pub fn digest_above(&self, threshold: Probability) -> u64 {
        let mut hasher = FixedState::default().build_hasher();
        self.file.hash(&mut hasher);
        for range in self.ranges.iter().filter(|range| range.chance > threshold) {
            (range.pages.start, range.pages.end).hash(&mut hasher);
        }
        hasher.finish()
    }

    /// What stands for the learned pages `wanted`, now that the file has `size`.
    pub fn adapt(&self, wanted: PageSet, size: Bytes) -> PageSet {
        let is_same = size == self.size || self.size == Bytes::ZERO;
        if is_same || self.growth == Growth::AtTheEnd || wanted.is_empty() {
            return wanted;
        }
        let ratio = f64::from(size.pages()) / f64::from(self.size.pages());
        let drift = size.pages().abs_diff(self.size.pages()).min(MOST_DRIFT.pages());
        let scaled = wanted.ranges().iter().map(|range| {
            let start = (f64::from(range.start) * ratio) as u32;
            let end = (f64::from(range.end) * ratio).ceil() as u32;
            PageRange::new(start.saturating_sub(drift), end.saturating_add(drift))
        });
        match self.growth {
            // One that has grown so much is another file, or a log.
            _ if ratio > 4.0 => wanted,
            Growth::Throughout => scaled.collect(),
            _ => scaled.chain(wanted.ranges().iter().copied()).collect(),
        }
    }

    pub fn size_planned(&self) -> Bytes {
        self.ranges.iter().map(|range| range.pages.bytes()).sum::<Bytes>() + Bytes::PAGE
    }

    /// When the first of these pages is needed.
    pub fn first_use(&self, pages: PageRange) -> Rank {
        self.overlapping(pages).map(|range| range.rank).min().unwrap_or(self.rank)
    }

    pub fn changes_often(&self) -> bool {
        self.growth == Growth::AtTheEnd
    }

    pub fn is_exact(&self) -> bool {
        self.ranges.iter().any(|range| range.evidence == Evidence::Exact)
    }

    fn overlapping(&self, pages: PageRange) -> impl Iterator<Item = &RankedRange> {
        let from = self.ranges.partition_point(|range| range.pages.end <= pages.start);
        self.ranges[from..].iter().take_while(move |range| range.pages.start < pages.end)
    }
}

#[derive(Debug, Default)]
pub struct Forecast {
    items: Vec<Item>,
    index: HashMap<FileId, u32>,
    size_planned: Bytes,
    digest: u64,
    pub layout: Arc<Layout>,
    /// The items have changed enough that the layout should be surveyed again.
    pub layout_is_stale: bool,
    /// Where it was learned.
    pub sandbox: Option<Arc<Sandbox>>,
    /// Nobody has been seen to open these very files.
    pub has_guessed_names: bool,
    symlinks: OnceLock<Vec<Symlink>>,
}

impl Forecast {
    pub fn new(mut items: Vec<Item>) -> Self {
        items.sort_unstable_by_key(|item| (item.rank, item.file));
        let index = items.iter().zip(0..).map(|(item, at)| (item.file, at)).collect();
        let size_planned = items.iter().map(Item::size_planned).sum();
        let digests = items.iter().map(|item| item.digest_above(Probability::NEVER));
        let digest = digests.fold(0, u64::wrapping_add);
        Self { items, index, size_planned, digest, ..Self::default() }
    }

    /// Differs between forecasts that have other names or pages.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// In order of first use.
    pub fn items(&self) -> &[Item] {
        &self.items
    }

    pub fn get(&self, file: FileId) -> Option<&Item> {
        self.index.get(&file).map(|&at| &self.items[at as usize])
    }

    pub fn bytes_above(&self, threshold: Probability) -> Bytes {
        let ranges = self.items.iter().flat_map(|item| &item.ranges);
        ranges.filter(|range| range.chance > threshold).map(|range| range.pages.bytes()).sum()
    }

    /// The part of it that lies in `tree`.
    pub fn share_in(&self, tree: &[u8]) -> Probability {
        let items = self.items.iter().filter(|item| below(&item.name.bytes, tree).is_some());
        self.share_of(items.map(Item::size_planned).sum())
    }

    fn share_of(&self, part: Bytes) -> Probability {
        Probability::new(part.0 as f32 / self.size_planned.0.max(1) as f32)
    }

    /// The weightiest first.
    pub fn symlinks(&self) -> &[Symlink] {
        self.symlinks.get_or_init(|| Symlink::find_all(self))
    }

    /// The same, for a user who has not been seen to open its files.
    pub fn as_guesses(&self) -> Self {
        let (layout, sandbox) = (Arc::clone(&self.layout), self.sandbox.clone());
        Self { has_guessed_names: true, layout, sandbox, ..Self::new(self.items.clone()) }
    }

    /// The same under new names, if `moves` concern any of it.
    pub fn moved(&self, moves: &[Move]) -> Option<Self> {
        self.items.iter().find_map(|item| Move::rename(moves, &item.name))?;
        let renamed = self.items.iter().map(|item| match Move::rename(moves, &item.name) {
            Some(name) => Item { file: name.id(), name, stamp: None, link: None, ..item.clone() },
            None => item.clone(),
        });
        let mut seen = HashSet::default();
        Some(Self {
            layout: Arc::clone(&self.layout),
            layout_is_stale: true,
            sandbox: self.sandbox.clone(),
            has_guessed_names: true,
            ..Self::new(renamed.filter(|item| seen.insert(item.file)).collect())
        })
    }

    /// The part that is first needed within `ranks`. Its files are guesses for whoever borrows it.
    pub fn part(&self, ranks: Range<Rank>) -> Self {
        let items = self.items.iter().take_while(|item| item.rank < ranks.end).filter_map(|item| {
            let ranges: Vec<_> =
                item.ranges.iter().copied().filter(|it| ranks.contains(&it.rank)).collect();
            (!ranges.is_empty() || ranks.contains(&item.rank))
                .then(|| Item { ranges, ..item.clone() })
        });
        let layout = Arc::clone(&self.layout);
        Self { has_guessed_names: true, layout, ..Self::new(items.collect()) }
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
                    item.ranges.iter_mut().for_each(|range| range.chance = range.chance * discount);
                    items.push(item);
                }
            }
        }
        let layout = forecasts.iter().map(|forecast| &forecast.layout);
        // The smallest layout is the nearest to what all of them share.
        let layout = layout.filter(|layout| !layout.volumes.is_empty()).min_by_key(|layout| {
            layout.volumes.iter().map(|volume| volume.metadata.bytes()).sum::<Bytes>()
        });
        let sandbox = forecasts.first().and_then(|latest| latest.sandbox.clone());
        Self { layout: layout.cloned().unwrap_or_default(), sandbox, ..Self::new(items) }
    }
}

/// A path that led to one item through a symlink. If it leads elsewhere now, there is a new version.
#[derive(Debug)]
pub struct Symlink {
    pub link: FileName,
    pub item: usize,
    /// The part of the forecast that would move with it.
    pub share: Probability,
}

impl Symlink {
    /// The weightiest first.
    fn find_all(forecast: &Forecast) -> Vec<Self> {
        let items = forecast.items();
        let links =
            items.iter().enumerate().filter_map(|(index, item)| Some((index, item.link.clone()?)));
        let mut trees = HashSet::default();
        let mut symlinks = Vec::new();
        for (item, link) in links {
            let behind = &items[item];
            let Some(step) = Move::between(&link.bytes, &behind.name.bytes) else { continue };
            let share = if step.to() == &*behind.name.bytes {
                forecast.share_of(behind.size_planned())
            } else if trees.len() < MOST_TREES && trees.insert(step.clone()) {
                forecast.share_in(step.to())
            } else {
                continue;
            };
            symlinks.extend((share >= LEAST_SHARE).then_some(Self { link, item, share }));
        }
        symlinks.sort_by(|a, b| b.share.get().total_cmp(&a.share.get()));
        symlinks
    }
}
