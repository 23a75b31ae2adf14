//! Picks from a forecast what is likely enough, soonest first, while the budget lasts.

use std::sync::Arc;

use crate::predict::{Forecast, Item, RankedRange};
use crate::types::{Bytes, PageRange, PageSet, Probability};

pub struct Selection {
    /// Each with its index among the forecast's items, in order of first use.
    pub ranges: Vec<(usize, RankedRange)>,
    /// Some ranges did not fit in the budget.
    pub is_cut: bool,
}

/// Whether a plan is so small a part of the cache that none of it will be evicted before its use.
pub fn will_stay_cached(plan: u64, cache: u64) -> bool {
    plan <= cache / 16
}

/// The ranges of `forecast` that are likelier than `threshold` and in none of those `under_way`.
pub fn ranges(
    forecast: &Forecast,
    under_way: &[Arc<Forecast>],
    threshold: Probability,
    budget: Bytes,
) -> Selection {
    let mut ranges = Vec::new();
    for (index, item) in forecast.items().iter().enumerate() {
        let taken = taken(item, under_way, threshold);
        for &range in item.ranges.iter().filter(|range| range.chance > threshold) {
            let left = taken.missing(range.pages);
            ranges.extend(left.map(|pages| (index, RankedRange { pages, ..range })));
        }
    }
    ranges.sort_by_key(|(_, range)| range.rank);

    let is_cut = ranges.iter().map(|(_, range)| range.pages.bytes()).sum::<Bytes>() > budget;
    let mut left = budget;
    ranges.retain_mut(|(_, range)| {
        range.pages = spend(&mut left, range.pages);
        !range.pages.is_empty()
    });
    Selection { ranges, is_cut }
}

/// The start of `pages` that fits in `left`, from which it is taken.
pub fn spend(left: &mut Bytes, pages: PageRange) -> PageRange {
    let fitting = pages.bytes().min(*left).0 / Bytes::PAGE.0;
    *left = left.saturating_sub(pages.bytes());
    PageRange::new(pages.start, pages.start + fitting as u32)
}

/// The pages of `item` that are likelier than `threshold` and in none of the forecasts `under_way`.
pub fn pages_left(item: &Item, under_way: &[Arc<Forecast>], threshold: Probability) -> PageSet {
    item.pages_above(threshold).without(&taken(item, under_way, threshold))
}

fn taken(item: &Item, under_way: &[Arc<Forecast>], threshold: Probability) -> PageSet {
    let ranges =
        under_way.iter().filter_map(|other| other.get(item.file)).flat_map(|other| &other.ranges);
    ranges.filter(|range| range.chance > threshold).map(|range| range.pages).collect()
}
