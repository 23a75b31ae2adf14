//! The symlinks that a forecast was reached through. If one leads elsewhere now, there is a new version.

use foldhash::HashSet;

use super::forecast::{Forecast, Item, Kind};
use crate::types::{FileName, Move, Probability};

const LEAST_SHARE: Probability = Probability::new(0.01);
/// Weighing a tree takes a pass over the forecast.
const MOST_TREES: usize = 16;
/// A launcher finds its tree early.
const FIRST_ITEMS: usize = 256;

/// A path that led to one item through a symlink.
#[derive(Debug)]
pub struct Landmark {
    pub link: FileName,
    pub item: usize,
    /// The part of the forecast that would move with it.
    pub share: Probability,
}

impl Landmark {
    /// The weightiest first.
    pub(super) fn find_all(forecast: &Forecast) -> Vec<Self> {
        let items = forecast.items();
        let links =
            items.iter().enumerate().filter_map(|(index, item)| Some((index, item.link.clone()?)));
        let mut trees = HashSet::default();
        let mut landmarks = Vec::new();
        for (item, link) in links.chain(suspected_links(items)) {
            let behind = &items[item];
            let Some(step) = Move::between(&link.bytes, &behind.name.bytes) else { continue };
            let share = if step.to() == &*behind.name.bytes {
                forecast.share_of(behind.size_planned())
            } else if trees.len() < MOST_TREES && trees.insert(step.clone()) {
                forecast.share_in(step.to())
            } else {
                continue;
            };
            landmarks.extend((share >= LEAST_SHARE).then_some(Self { link, item, share }));
        }
        landmarks.sort_by(|a, b| b.share.get().total_cmp(&a.share.get()));
        landmarks
    }
}

/// A launcher may resolve `current` itself, which leaves only a look-up beside the tree that holds
/// the largest file.
fn suspected_links(items: &[Item]) -> impl Iterator<Item = (usize, FileName)> {
    let largest = items.iter().enumerate().max_by_key(|(_, item)| item.size_planned());
    let lookups = items.iter().take(FIRST_ITEMS).filter(|item| item.kind == Kind::Lookup);
    lookups.filter_map(move |lookup| {
        let (index, file) = largest?;
        let within = file.name.bytes.strip_prefix(&*lookup.name.directory().bytes)?;
        let rest = &within[within.iter().position(|&byte| byte == b'/')?..];
        let link = FileName::new(lookup.name.scope, &[&lookup.name.bytes, rest].concat());
        (!lookup.name.last_component().is_empty()).then_some((index, link))
    })
}
