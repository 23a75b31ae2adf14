//! Notices when a process executes under another root than before.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;

use super::naming::Namer;
use crate::sys::roots::{self, RootId};
use crate::types::{Action, Pid};

const PROCESSES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

pub struct Sandboxes {
    own_root: Option<RootId>,
    /// Of the processes whose root is another.
    roots: LruCache<Pid, RootId>,
}

impl Default for Sandboxes {
    fn default() -> Self {
        Self { own_root: RootId::of(None).ok(), roots: LruCache::sparse(PROCESSES) }
    }
}

impl Sandboxes {
    pub fn fork(&mut self, parent: Pid, child: Pid) {
        match self.roots.get(&parent).copied() {
            Some(root) => drop(self.roots.put(child, root)),
            None => self.exit(child),
        }
    }

    pub fn exit(&mut self, pid: Pid) {
        self.roots.pop(&pid);
    }

    /// `local` is its number in this process's /proc. One that has gone counts as unchanged.
    pub fn exec(&mut self, pid: Pid, local: Pid, namer: &Namer) -> Option<Action> {
        let root = RootId::of(Some(local)).ok()?;
        if Some(root) == self.own_root {
            return self.roots.pop(&pid).map(|_| Action::Enter(None));
        }
        if self.roots.get(&pid) == Some(&root) {
            return None;
        }
        let mut sandbox = roots::sandbox_of(local, namer.mounts()).ok()?;
        sandbox.layers.retain(|layer| !namer.filter.excludes_path(layer));
        self.roots.put(pid, root);
        Some(Action::Enter(Some(Arc::new(sandbox))))
    }
}
