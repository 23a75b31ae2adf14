//! Finds out whether the symlinks that a launch went through still lead to the same files.

use parking_lot::Mutex;

use super::places::Places;
use super::threads;
use super::view::Reach;
use super::walk::Walker;
use crate::plan::Job;
use crate::types::{Move, Probability};

const MOST_LINKS: usize = 32;

/// The moves behind the links that at least `least_share` of the forecast depends on.
pub fn moves(job: &Job, places: &Places, least_share: Probability, reach: Reach) -> Vec<Move> {
    let links = job.forecast.links().iter().take_while(|(_, share)| *share >= least_share);
    let items = links.map(|&(index, _)| &job.forecast.items()[index]);
    let items: Vec<_> = items.filter(|item| !job.is_under_way(item)).take(MOST_LINKS).collect();
    let moves = Mutex::new(Vec::new());
    threads::share(&items, items.len().div_ceil(4), |items| {
        for item in items {
            let Some(link) =
                item.link.as_ref().filter(|it| it.is_private() == item.name.is_private())
            else {
                continue;
            };
            let target =
                places.view_of(link).and_then(|view| Walker::new(view, reach).target(link));
            let moved = target.and_then(|target| Move::between(&item.name.bytes, &target));
            let mut moves = moves.lock();
            if let Some(moved) = moved.filter(|moved| !moves.contains(moved)) {
                moves.push(moved);
            }
        }
    });
    moves.into_inner()
}
