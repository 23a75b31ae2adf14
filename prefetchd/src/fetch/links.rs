//! Finds out whether the symlinks that a launch went through still lead to the same files.

use parking_lot::Mutex;

use super::places::Places;
use super::threads;
use super::view::Reach;
use super::walk::Walker;
use crate::plan::Job;
use crate::predict::Landmark;
use crate::types::{Move, Probability};

const MOST_LINKS: usize = 32;

/// The moves behind the links that at least `least_share` of the forecast depends on.
pub fn moves(job: &Job, places: &Places, least_share: Probability, reach: Reach) -> Vec<Move> {
    let item_of = |landmark: &Landmark| &job.forecast.items()[landmark.item];
    let weighty = job.forecast.landmarks().iter().take_while(|it| it.share >= least_share);
    let landmarks = weighty.filter(|it| {
        !job.is_under_way(item_of(it)) && it.link.is_private() == item_of(it).name.is_private()
    });
    let landmarks: Vec<_> = landmarks.take(MOST_LINKS).collect();
    let moves = Mutex::new(Vec::new());
    threads::share(&landmarks, landmarks.len().div_ceil(4), |landmarks| {
        for landmark in landmarks {
            let link = &landmark.link;
            let target =
                places.view_of(link).and_then(|view| Walker::new(view, reach).target(link));
            let moved = target.filter(|target| **target != *link.bytes).and_then(|target| {
                let moved = Move::between(&item_of(landmark).name.bytes, &target)?;
                // A tree that the launch has been to before is no new version.
                (job.forecast.share_in(moved.to()) == Probability::NEVER).then_some(moved)
            });
            let mut moves = moves.lock();
            if let Some(moved) = moved.filter(|moved| !moves.contains(moved)) {
                moves.push(moved);
            }
        }
    });
    moves.into_inner()
}
