//! Notices when a process executes under another root than before, and spells paths as it sees them.

use std::sync::Arc;

use super::naming::Namer;
use super::record::Sighting;
use crate::sys::image;
use crate::sys::mounts::{Mount, Mounts};
use crate::sys::roots::{self, RootId};
use crate::types::{Action, DeviceNumber, Lru, Pid, Sandbox, below};

/// As many as the predictor follows.
const PROCESSES: usize = 16_384;
/// Enough for the processes that miss at one time, so that each has its mount table read once.
const OWN_MOUNTS: usize = 256;

struct Root {
    id: RootId,
    sandbox: Arc<Sandbox>,
    /// Its image's layers, without symlinks.
    layers: Vec<Vec<u8>>,
}

pub struct Sandboxes {
    own_root: Option<RootId>,
    /// Of the processes whose root is another.
    roots: Lru<Pid, Arc<Root>, PROCESSES>,
    /// Where a process has mounted a filesystem that the daemon has not.
    own_mounts: Lru<(Pid, DeviceNumber), Option<Arc<Mount>>, OWN_MOUNTS>,
}

impl Default for Sandboxes {
    fn default() -> Self {
        Self { own_root: RootId::of(None).ok(), roots: Lru::default(), own_mounts: Lru::default() }
    }
}

impl Sandboxes {
    pub fn fork(&mut self, parent: Pid, child: Pid) {
        match self.roots.get(&parent).cloned() {
            Some(root) => drop(self.roots.put(child, root)),
            None => self.exit(child),
        }
    }

    pub fn exit(&mut self, pid: Pid) {
        self.roots.pop(&pid);
    }

    /// `local` is its number in this process's /proc. One that has gone counts as unchanged.
    pub fn exec(&mut self, pid: Pid, local: Pid, namer: &Namer) -> Option<Action> {
        let id = RootId::of(Some(local)).ok()?;
        if Some(id) == self.own_root {
            return self.roots.pop(&pid).map(|_| Action::Enter(None));
        }
        if self.roots.get(&pid).is_some_and(|root| root.id == id) {
            return None;
        }
        let mut sandbox = roots::sandbox_of(local, namer.mounts()).ok()?;
        sandbox.layers.retain(|layer| !namer.filter.excludes_path(layer));
        let mut running =
            self.roots.iter().map(|(_, root)| &**root).take_while(|_| !sandbox.layers.is_empty());
        let layers = match running.find(|it| it.id == id && it.sandbox.layers == sandbox.layers) {
            // What told of this container's image at its start may have left the cache since.
            Some(Root { sandbox: started, layers, .. }) => {
                (sandbox.image, sandbox.names) = (started.image, started.names.clone());
                layers.clone()
            }
            None => sandbox.layers.iter().map(|it| image::real_layer(it, namer.mounts())).collect(),
        };
        let sandbox = Arc::new(sandbox);
        let root = Root { id, sandbox: Arc::clone(&sandbox), layers };
        self.roots.put(pid, Arc::new(root));
        Some(Action::Enter(Some(sandbox)))
    }

    pub fn is_in_image(&self, pid: Pid) -> bool {
        self.roots.peek(&pid).is_some_and(|root| root.sandbox.has_image())
    }

    /// Where `pid` sees the file at `host_path`, if that lies in a layer of its image.
    pub fn path_in_image(&self, pid: Pid, host_path: &[u8]) -> Option<Vec<u8>> {
        let mut layers = self.roots.peek(&pid)?.layers.iter().filter(|layer| !layer.is_empty());
        layers.find_map(|layer| below(host_path, layer)).map(Vec::from)
    }

    /// Where `pid` sees the file at `host_path` by the bind mounts of its sandbox.
    pub fn bound_paths(&self, pid: Pid, host_path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let binds = self.roots.peek(&pid).into_iter().flat_map(|root| &root.sandbox.binds);
        binds.filter_map(move |bind| Some([&bind.point, below(host_path, &bind.source)?].concat()))
    }

    /// Where the process `local` sees a file of a filesystem that the daemon has not mounted.
    pub fn path_on_own_mount(
        &mut self,
        local: Pid,
        file: &Sighting,
        host: &Mounts,
    ) -> Option<Vec<u8>> {
        let device = DeviceNumber(file.record.device);
        let mount = self.own_mounts.get_or_insert((local, device), || {
            Mounts::of_process(local, host).ok()?.on(device).next().cloned()
        });
        let mount = mount.as_ref()?;
        Some([&mount.point, below(&file.within_filesystem, &mount.root)?].concat())
    }
}
