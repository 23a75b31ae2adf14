//! The daemon's copy of the filter by which the probes tell whether an eviction concerns a plan.
//!
//! It has one bit for each digest of an inode number. The device is left out, since on btrfs and
//! overlayfs `stat` gives another than the page cache has. A false match costs a look at a plan.

use prefetchd_common::{WATCHED_INODE_WORDS, watched_inode_bit};

/// With more bits set, over 3% of all other inodes match. Clearing costs some milliseconds.
const CROWDED_FROM_BITS: u32 = WATCHED_INODE_WORDS * 64 / 32;

/// Indices and new values, to be written to the probes' map.
pub type Words = Vec<(u32, u64)>;

pub struct WatchedInodes {
    words: Vec<u64>,
    bits: u32,
    matches_all: bool,
}

impl Default for WatchedInodes {
    fn default() -> Self {
        Self { words: vec![0; WATCHED_INODE_WORDS as usize], bits: 0, matches_all: false }
    }
}

impl WatchedInodes {
    /// An inode without a known number makes all match from then on.
    pub fn insert(&mut self, number: Option<u64>) -> Words {
        match number.map(watched_inode_bit) {
            Some((index, bit)) if self.words[index as usize] & bit == 0 => {
                self.words[index as usize] |= bit;
                self.bits += 1;
                vec![(index, self.words[index as usize])]
            }
            None if !std::mem::replace(&mut self.matches_all, true) => self.fill(u64::MAX),
            _ => Words::new(),
        }
    }

    /// Only for when an eviction is reported. Nothing then counts as cached until it has been looked
    /// at again, which enters its inodes anew.
    pub fn clear_if_crowded(&mut self) -> Words {
        if self.bits < CROWDED_FROM_BITS || self.matches_all {
            return Words::new();
        }
        self.bits = 0;
        self.fill(0)
    }

    fn fill(&mut self, word: u64) -> Words {
        self.words.fill(word);
        (0..WATCHED_INODE_WORDS).map(|index| (index, word)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of 1000 inodes that were never entered.
    fn false_matches(filter: &WatchedInodes) -> usize {
        let bits = (1000..2000).map(|it| watched_inode_bit(it * it));
        bits.filter(|&(index, bit)| filter.words[index as usize] & bit != 0).count()
    }

    #[test]
    fn a_crowded_filter_is_sparse_again_after_one_eviction_and_a_sparse_one_is_kept() {
        let mut filter = WatchedInodes::default();
        (0..120_000).for_each(|number| _ = filter.insert(Some(number)));
        assert!(false_matches(&filter) > 300);
        filter.clear_if_crowded();
        (0..1000).for_each(|number| _ = filter.insert(Some(number)));
        assert!(false_matches(&filter) < 30 && filter.clear_if_crowded().is_empty());
    }

    #[test]
    fn an_inode_without_a_number_makes_every_eviction_count() {
        let mut filter = WatchedInodes::default();
        (0..120_000).map(Some).chain([None]).for_each(|number| _ = filter.insert(number));
        filter.clear_if_crowded();
        assert_eq!(false_matches(&filter), 1000);
    }
}
