//! Picks from a forecast what is likely enough, soonest first, while the budget lasts.

use std::sync::Arc;

use crate::predict::{Forecast, Item, Need, Rank};
use crate::types::{Bytes, PageRange, PageSet, Probability};

/// One range to read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Read {
    /// An index into the forecast's items.
    pub item: usize,
    pub pages: PageRange,
    pub rank: Rank,
    pub chance: Probability,
}

/// Whether a plan is so small a part of the cache that none of it will be evicted before its use.
pub fn will_stay_cached(plan: u64, cache: u64) -> bool {
    plan <= cache / 16
}

/// The ranges of `forecast` that are likelier than `threshold` and in none of the plans `under_way`,
/// in order of first use, up to `budget`; and whether the budget cut them short.
pub fn reads(
    forecast: &Forecast,
    under_way: &[Arc<Forecast>],
    threshold: Probability,
    budget: Bytes,
) -> (Vec<Read>, bool) {
    let mut reads = Vec::new();
    for (index, item) in forecast.items().iter().enumerate() {
        let taken = taken(item, under_way, threshold);
        for &Need { pages, rank, chance } in
            item.needs.iter().filter(|need| need.chance > threshold)
        {
            reads.extend(taken.missing(pages).map(|pages| Read {
                item: index,
                pages,
                rank,
                chance,
            }));
        }
    }
    reads.sort_by_key(|read| read.rank);

    let is_cut = reads.iter().map(|read| read.pages.bytes()).sum::<Bytes>() > budget;
    let mut left_pages = (budget.0 / Bytes::PAGE.0).try_into().unwrap_or(u32::MAX);
    reads.retain_mut(|read| {
        read.pages.end = read.pages.start + read.pages.len().min(left_pages);
        left_pages -= read.pages.len();
        !read.pages.is_empty()
    });
    (reads, is_cut)
}

/// The pages of `item` that are likelier than `threshold` and in none of the plans `under_way`.
pub fn pages_left(item: &Item, under_way: &[Arc<Forecast>], threshold: Probability) -> PageSet {
    let taken = taken(item, under_way, threshold);
    item.pages_above(threshold).ranges().iter().flat_map(|&range| taken.missing(range)).collect()
}

fn taken(item: &Item, under_way: &[Arc<Forecast>], threshold: Probability) -> PageSet {
    let needs =
        under_way.iter().filter_map(|other| other.get(item.file)).flat_map(|other| &other.needs);
    needs.filter(|need| need.chance > threshold).map(|need| need.pages).collect()
}
