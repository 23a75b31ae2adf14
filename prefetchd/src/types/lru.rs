//! A map of bounded size, in which the entry that has gone unused for longest makes way.

use std::hash::Hash;
use std::num::NonZeroUsize;
use std::ops::{Deref, DerefMut};

use lru::LruCache;

/// An [`LruCache`] whose capacity is part of its type. It allocates only as it fills.
pub struct Lru<K, V, const CAPACITY: usize>(LruCache<K, V>);

impl<K: Hash + Eq, V, const CAPACITY: usize> Default for Lru<K, V, CAPACITY> {
    fn default() -> Self {
        Self(LruCache::sparse(const { NonZeroUsize::new(CAPACITY).unwrap() }))
    }
}

impl<K: Hash + Eq, V, const CAPACITY: usize> Lru<K, V, CAPACITY> {
    /// Roughly. Each entry has two links, and a slot in the table.
    pub fn size_bytes(&self) -> usize {
        self.len() * (size_of::<(K, V)>() + 4 * size_of::<usize>())
    }
}

impl<K, V, const CAPACITY: usize> Deref for Lru<K, V, CAPACITY> {
    type Target = LruCache<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<K, V, const CAPACITY: usize> DerefMut for Lru<K, V, CAPACITY> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
