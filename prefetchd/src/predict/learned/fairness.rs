//! Who pays when a table is full: always the user who holds the most of it, so that one user's
//! flood cannot wipe what was learned for the others.

use std::collections::{BTreeMap, BinaryHeap};

use crate::types::Uid;

pub struct Claim<K, W> {
    pub owner: Uid,
    pub size_bytes: usize,
    pub worth: W,
    pub key: K,
}

/// The claims to drop in order to free `wanted_bytes`.
pub fn victims<K, W: Ord>(
    claims: impl Iterator<Item = Claim<K, W>>,
    wanted_bytes: usize,
) -> Vec<K> {
    let mut by_owner = BTreeMap::<Uid, Vec<_>>::new();
    for claim in claims {
        by_owner.entry(claim.owner).or_default().push(claim);
    }
    let mut accounts: Vec<_> = by_owner.into_values().collect();
    let mut largest = BinaryHeap::new();
    for (index, account) in accounts.iter_mut().enumerate() {
        account.sort_unstable_by(|a, b| b.worth.cmp(&a.worth));
        largest.push((account.iter().map(|claim| claim.size_bytes).sum::<usize>(), index));
    }

    let (mut victims, mut freed_bytes) = (Vec::new(), 0);
    while freed_bytes < wanted_bytes
        && let Some((held_bytes, index)) = largest.pop()
    {
        if let Some(claim) = accounts[index].pop() {
            freed_bytes += claim.size_bytes;
            largest.push((held_bytes - claim.size_bytes, index));
            victims.push(claim.key);
        }
    }
    victims
}
