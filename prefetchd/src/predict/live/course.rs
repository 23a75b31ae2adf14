//! Whether a launch goes as it was forecast, elsewhere, or the same way under other names.
//!
//! An open that was not foreseen is a stray. If a foreseen file has the same last component, the two
//! paths suggest a move of some tree. A few strays that suggest the same move make it certain
//! enough, provided that the launch has left the old tree alone.

use foldhash::HashMap;
use twox_hash::XxHash3_64;

use super::usage::Usage;
use crate::predict::forecast::{Forecast, Item, Kind};
use crate::types::{Bytes, File, FileId, FileName, Move, Probability, below};

/// Strays that a borrowed forecast is allowed, if they outnumber the opens that it foresaw.
const BORROWED_STRAYS: u32 = 12;
/// A stray counts as this much reading, and so much unforeseen reading on end leaves any forecast.
const STRAY: Bytes = Bytes::kib(512);
const OFF_COURSE_FROM: Bytes = Bytes::mib(16);
/// Only the first strays are searched for a move.
const SEARCHED_STRAYS: u32 = 256;
const VOTES_FOR_A_MOVE: u32 = 3;
/// Less of a forecast is not worth starting afresh for.
pub const LEAST_MOVED_SHARE: Probability = Probability::new(0.1);

#[derive(Debug, PartialEq)]
pub enum Turn {
    /// A borrowed forecast has proved wrong.
    Refuted,
    Left,
    Returned,
    Moved(Move),
}

#[derive(Default)]
pub struct Course {
    foreseen: u32,
    strays: u32,
    /// Since the last open that was foreseen.
    strayed: Bytes,
    is_off: bool,
    /// Items, by a digest of their last component. Made at the first stray.
    namesakes: HashMap<u64, Vec<usize>>,
    votes: HashMap<Move, u32>,
}

pub struct Opening<'a> {
    pub id: FileId,
    pub file: &'a File,
    pub is_exec: bool,
}

impl Course {
    pub fn is_off(&self) -> bool {
        self.is_off
    }

    /// Follows the first open of a file.
    pub fn note_open(
        &mut self,
        open: &Opening,
        forecast: &Forecast,
        is_borrowed: bool,
        usage: &Usage,
    ) -> Option<Turn> {
        let name = &open.file.name;
        let exact = forecast.get(open.id);
        let nearest = exact.or_else(|| self.nearest(name, forecast));
        // In a container, a file that has changed has another id.
        if nearest.is_some_and(|item| item.name.bytes == name.bytes) {
            self.foreseen += 1;
            self.strayed = Bytes::ZERO;
            return std::mem::take(&mut self.is_off).then_some(Turn::Returned);
        }
        self.strays += 1;
        if let Some(moved) = nearest.and_then(|item| self.vote(item, open, forecast, usage)) {
            return Some(Turn::Moved(moved));
        }
        if is_borrowed && self.strays >= BORROWED_STRAYS.max(self.foreseen) {
            return Some(Turn::Refuted);
        }
        self.note_straying(STRAY)
    }

    /// Follows a miss in a file that was not foreseen.
    pub fn note_straying(&mut self, read: Bytes) -> Option<Turn> {
        self.strayed += read;
        let leaves = self.strayed >= OFF_COURSE_FROM && !self.is_off;
        self.is_off |= leaves;
        leaves.then_some(Turn::Left)
    }

    /// The foreseen file whose path ends most like `name`.
    fn nearest<'a>(&mut self, name: &FileName, forecast: &'a Forecast) -> Option<&'a Item> {
        if self.strays >= SEARCHED_STRAYS {
            return None;
        }
        let digest = |name: &FileName| XxHash3_64::oneshot(name.last_component());
        if self.namesakes.is_empty() {
            for (index, item) in forecast.items().iter().enumerate() {
                if item.kind == Kind::File {
                    self.namesakes.entry(digest(&item.name)).or_default().push(index);
                }
            }
        }
        let items =
            self.namesakes.get(&digest(name))?.iter().map(|&index| &forecast.items()[index]);
        items.rev().max_by_key(|item| {
            let pairs = item.name.bytes.iter().rev().zip(name.bytes.iter().rev());
            pairs.take_while(|(a, b)| a == b).count()
        })
    }

    fn vote(
        &mut self,
        old: &Item,
        open: &Opening,
        forecast: &Forecast,
        usage: &Usage,
    ) -> Option<Move> {
        let moved = Move::between(&old.name.bytes, &open.file.name.bytes)?;
        let weight =
            if open.is_exec { VOTES_FOR_A_MOVE } else { 1 + u32::from(old.size == open.file.size) };
        let votes = self.votes.entry(moved.clone()).or_default();
        let before = std::mem::replace(votes, *votes + weight);
        let is_decided = before < VOTES_FOR_A_MOVE && *votes >= VOTES_FOR_A_MOVE;
        let is_in_use = |item: &Item| {
            below(&item.name.bytes, moved.from()).is_some()
                && usage.get(item.file).is_some_and(|used| used.kind == Kind::File)
        };
        let is_real = is_decided
            && forecast.share_in(moved.from()) >= LEAST_MOVED_SHARE
            && !forecast.items().iter().any(is_in_use);
        is_real.then_some(moved)
    }
}
