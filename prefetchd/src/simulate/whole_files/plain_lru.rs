//! The hits of a plain LRU of every size at once (Mattson's stack distances).
//!
//! An access hits in any cache that can hold its file and all those used since. Each file has a
//! slot that moves to the end when it is used, and a Fenwick tree sums the slots behind it.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::cache::Capacity;
use crate::types::{Bytes, FileId};

/// Distances are rounded up to this many binary digits, so that few need counting.
const PRECISION_BITS: u32 = 12;

#[derive(Default)]
pub struct PlainLru {
    slots: HashMap<FileId, (usize, Bytes)>,
    /// Files and bytes. Slots count from 1.
    tree: Vec<[i128; 2]>,
    last_slot: usize,
    /// Accesses by distance, in files and in bytes.
    distances: [BTreeMap<u64, u64>; 2],
}

impl PlainLru {
    pub fn access(&mut self, file: FileId, size: Bytes) {
        if self.last_slot + 1 >= self.tree.len() {
            self.close_gaps();
        }
        self.last_slot += 1;
        if let Some((slot, old_size)) = self.slots.insert(file, (self.last_slot, size)) {
            let (all, before) = (self.sum_through(self.last_slot), self.sum_through(slot - 1));
            for unit in 0..2 {
                let distance = u64::try_from(all[unit] - before[unit]).unwrap_or(u64::MAX);
                let step = 1 << distance.max(1).ilog2().saturating_sub(PRECISION_BITS);
                let rounded = distance.div_ceil(step).saturating_mul(step);
                *self.distances[unit].entry(rounded).or_default() += 1;
            }
            self.add(slot, -1, old_size);
        }
        self.add(self.last_slot, 1, size);
    }

    /// The smallest cache, in the unit of `like`, that has as many hits.
    pub fn size_for(&self, hits: u64, like: Capacity) -> Option<Capacity> {
        let distances = &self.distances[usize::from(matches!(like, Capacity::Bytes(_)))];
        let mut reached = 0;
        let enough = [(&0, &0)].into_iter().chain(distances).find(|&(_, count)| {
            reached += count;
            reached >= hits
        });
        enough.map(|(&distance, _)| like.with_amount(distance))
    }

    fn add(&mut self, mut slot: usize, sign: i128, size: Bytes) {
        while let Some([files, bytes]) = self.tree.get_mut(slot) {
            *files += sign;
            *bytes += sign * i128::from(size.0);
            slot += 1 << slot.trailing_zeros();
        }
    }

    fn sum_through(&self, mut slot: usize) -> [i128; 2] {
        let mut sum = [0; 2];
        while slot > 0 {
            sum = [sum[0] + self.tree[slot][0], sum[1] + self.tree[slot][1]];
            slot &= slot - 1;
        }
        sum
    }

    /// Renumbers the slots, so that memory follows the count of files and not that of events.
    fn close_gaps(&mut self) {
        let mut in_order: Vec<_> = self.slots.drain().collect();
        in_order.sort_unstable_by_key(|&(_, (slot, _))| slot);
        self.tree = vec![[0; 2]; 2 * in_order.len() + 16];
        self.last_slot = in_order.len();
        for (slot, (file, (_, size))) in (1..).zip(in_order) {
            self.slots.insert(file, (slot, size));
            self.add(slot, 1, size);
        }
    }
}
