//! What the models store things in: a map that knows its size, the contexts of running
//! processes, and the saved form.

use std::hash::Hash;

use foldhash::HashMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use smallvec::{Array, SmallVec};

use crate::types::{FileId, Lru, Pid};

/// What a value holds beyond its own size.
pub trait HeapSize {
    fn heap_bytes(&self) -> usize;
}

impl HeapSize for FileId {
    fn heap_bytes(&self) -> usize {
        0
    }
}

impl<A: Array> HeapSize for SmallVec<A> {
    fn heap_bytes(&self) -> usize {
        if self.spilled() { self.capacity() * size_of::<A::Item>() } else { 0 }
    }
}

/// A hash map that keeps count of its memory.
#[derive(Serialize, Deserialize)]
#[serde(from = "HashMap<K, V>", bound(deserialize = "K: DeserializeOwned, V: DeserializeOwned"))]
pub struct Table<K: Eq + Hash, V: HeapSize>(HashMap<K, V>, #[serde(skip)] usize);

impl<K: Eq + Hash, V: HeapSize> Default for Table<K, V> {
    fn default() -> Self {
        Self(HashMap::default(), 0)
    }
}

impl<K: Eq + Hash, V: HeapSize> From<HashMap<K, V>> for Table<K, V> {
    fn from(map: HashMap<K, V>) -> Self {
        let heap_bytes = map.values().map(V::heap_bytes).sum();
        Self(map, heap_bytes)
    }
}

impl<K: Eq + Hash, V: HeapSize> Table<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key)
    }

    /// Changes the value at `key`, which starts as `new()`.
    pub fn update<R>(
        &mut self,
        key: K,
        new: impl FnOnce() -> V,
        change: impl FnOnce(&mut V) -> R,
    ) -> R {
        let Self(map, heap_bytes) = self;
        let value = map.entry(key).and_modify(|old| *heap_bytes -= old.heap_bytes());
        let value = value.or_insert_with(new);
        let result = change(value);
        *heap_bytes += value.heap_bytes();
        result
    }

    /// Also gives back the memory that this frees.
    pub fn retain(&mut self, keep: impl FnMut(&K, &mut V) -> bool) {
        let mut map = std::mem::take(&mut self.0);
        map.retain(keep);
        map.shrink_to_fit();
        *self = map.into();
    }

    pub fn size_bytes(&self) -> usize {
        let Self(map, heap_bytes) = self;
        // The map leaves an eighth of its slots empty, and has a control byte for each.
        map.capacity() * 8 / 7 * (size_of::<(K, V)>() + 1) + heap_bytes
    }
}

/// A context for each running process. Exits can be lost, so the idlest make way.
pub type Processes<T> = Lru<Pid, T, 8192>;

/// A saved model is postcard: this name, this version, then the model's tables.
#[derive(Clone, Copy)]
pub struct Format {
    pub name: &'static str,
    pub version: u32,
}

impl Format {
    pub fn save(self, tables: &impl Serialize) -> Vec<u8> {
        postcard::to_stdvec(&(self.name, self.version, tables))
            .expect("maps and lists of known length always encode")
    }

    pub fn restore<T: DeserializeOwned>(self, saved: &[u8]) -> postcard::Result<T> {
        match postcard::take_from_bytes::<(&str, u32)>(saved)? {
            (head, tables) if head == (self.name, self.version) => postcard::from_bytes(tables),
            _ => Err(postcard::Error::DeserializeBadEncoding),
        }
    }
}
