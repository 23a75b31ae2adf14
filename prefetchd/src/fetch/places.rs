//! Where a job's names lead.
//!
//! A private name is spelt as its process sees it. While that runs, the name is opened under its
//! root. Otherwise it is looked for in each layer of the image, as overlayfs would.

use std::sync::{Arc, OnceLock};

use foldhash::HashSet;
use smallvec::{SmallVec, smallvec};

use super::leases::Leased;
use crate::config::Policy;
use crate::plan::Job;
use crate::predict::{Item, Kind};
use crate::sys::mounts::{Mount, Storage};
use crate::sys::view::{Held, Opened, View, Way};
use crate::sys::walk::Walker;
use crate::types::{FileId, FileName, Pid, Reach, Sandbox, Scope, Uid, Unopened, below};

/// A name, and the view that it is spelt in.
pub type Route<'a> = (&'a View, FileName);

pub struct Places {
    pub host: View,
    policy: Arc<Policy>,
    has_guessed_names: bool,
    /// See [`Job::missed`].
    missed: HashSet<FileId>,
    user: Uid,
    process: Option<Pid>,
    process_view: OnceLock<Option<View>>,
    sandbox: Option<Arc<Sandbox>>,
    /// The layers' paths with their symlinks resolved, once for each [`Reach`].
    layers: [OnceLock<Vec<Vec<u8>>>; 2],
}

impl Places {
    pub fn new(job: &Job, host: View) -> Self {
        Self {
            missed: job.missed.iter().copied().collect(),
            host,
            policy: Arc::clone(&job.policy),
            has_guessed_names: job.manner.has_guessed_names,
            user: job.owner.user,
            process: job.owner.process,
            process_view: OnceLock::new(),
            sandbox: job.owner.sandbox.clone(),
            layers: Default::default(),
        }
    }

    /// The view that `name` is spelt in. `None` for a private name whose process is absent or has
    /// exited.
    pub fn view_of(&self, name: &FileName) -> Option<&View> {
        if !name.is_private() {
            return Some(&self.host);
        }
        self.process_view
            .get_or_init(|| View::of_process(self.process?, &self.host.mounts).ok())
            .as_ref()
    }

    /// The paths at which `name` may be found, in the order in which to try them.
    pub fn routes(&self, name: &FileName, reach: Reach) -> SmallVec<[Route<'_>; 1]> {
        match self.view_of(name) {
            Some(view) => smallvec![(view, name.clone())],
            None => self.routes_by_layers(name, reach),
        }
    }

    /// Like [`Self::routes`], but to the layers beneath an overlay, which hold the inodes.
    pub fn stored_routes(&self, name: &FileName) -> SmallVec<[Route<'_>; 1]> {
        let is_layered = name.is_private() && !self.layers(Reach::Device).is_empty();
        if is_layered {
            self.routes_by_layers(name, Reach::Device)
        } else {
            self.routes(name, Reach::Device)
        }
    }

    fn routes_by_layers(&self, name: &FileName, reach: Reach) -> SmallVec<[Route<'_>; 1]> {
        let routes = self.layers(reach).iter().filter_map(|layer| {
            let scope = Scope::Chroot { root_len: layer.len().try_into().ok()? };
            let path = [layer, &*name.bytes].concat();
            (!self.policy.filter.excludes_path(&path))
                .then(|| (&self.host, FileName::new(scope, &path)))
        });
        routes.collect()
    }

    fn layers(&self, reach: Reach) -> &[Vec<u8>] {
        self.layers[usize::from(reach == Reach::Device)].get_or_init(|| {
            let mut walker = Walker::new(&self.host, reach);
            let layers = self.sandbox.iter().flat_map(|sandbox| sandbox.trusted_layers());
            let absolute = layers.filter(|layer| layer.starts_with(b"/"));
            absolute
                .map(|layer| walker.target(&FileName::host(layer)).unwrap_or(layer.clone()))
                .collect()
        })
    }

    /// The mount that `item` is on, if that is somewhere to read from.
    pub fn mount_of(&self, item: &Item) -> Result<&Arc<Mount>, Unopened> {
        if !self.policy.filter.allows_path(&item.name.bytes) {
            return Err(Unopened::Excluded);
        }
        match self.routes(&item.name, Reach::CachedOnly).pop() {
            Some((view, name)) => self.readable_mount(view, &name, item),
            None if self.layers(Reach::CachedOnly).is_empty() => Err(Unopened::Unavailable),
            None => Err(Unopened::Excluded),
        }
    }

    fn readable_mount<'a>(
        &self,
        view: &'a View,
        route: &FileName,
        item: &Item,
    ) -> Result<&'a Arc<Mount>, Unopened> {
        let mount = view.mounts.holding(&route.bytes).ok_or(Unopened::Unavailable)?;
        let filter = &self.policy.filter;
        let is_readable = match mount.storage {
            Storage::Local => true,
            Storage::Remote => {
                !item.name.is_private()
                    // The child process that reads there looks at no permissions.
                    && !self.has_guessed_names
                    && !self.is_guess(item)
                    && filter.allows_remote_filesystem(&mount.fs_type)
            }
            Storage::None => false,
        };
        let is_allowed = is_readable && filter.allows_path(&item.name.bytes);
        is_allowed.then_some(mount).ok_or(Unopened::Excluded)
    }

    /// Whether resolving `name` would have to read a directory or an inode.
    pub fn is_cold(&self, name: &FileName) -> bool {
        let routes = self.routes(name, Reach::CachedOnly);
        let mut held =
            routes.iter().map(|(view, name)| view.hold(&name.bytes, Reach::CachedOnly).err());
        held.find(|error| *error != Some(Unopened::Gone)) == Some(Some(Unopened::NameNotCached))
    }

    /// Whether nothing shows that the job's program has used `item`, as its user.
    pub fn is_guess(&self, item: &Item) -> bool {
        (self.has_guessed_names && !self.missed.contains(&item.file))
            || (item.kind == Kind::File && item.stamp == Some(Item::NEVER_SEEN))
    }

    /// Which directories above `route` count for a guess. Those above its mount point need only let
    /// the job's user through, as /media/USER does. Those above a sandbox's tree do not count, since
    /// the program reaches that through a mount of its own, as it does a layer in /var/lib/docker.
    fn way(&self, view: &View, route: &FileName) -> Way {
        let trees = self.sandbox.iter().flat_map(|sandbox| sandbox.trees());
        let trees = trees.chain(self.layers.iter().filter_map(OnceLock::get).flatten());
        let trees = trees.filter(|tree| !route.is_private() && below(&route.bytes, tree).is_some());
        let start_len = trees.map(Vec::len).max().unwrap_or(0);
        let point_len = view.mounts.holding(&route.bytes).map_or(0, |mount| mount.point.len());
        Way { start_len, public_len: start_len.max(point_len), user: self.user }
    }

    /// Whether the directory `item` may be opened at `route`.
    pub fn may_list(&self, item: &Item, (view, route): &Route, reach: Reach) -> bool {
        !self.is_guess(item) || view.is_public_directory(&route.bytes, self.way(view, route), reach)
    }

    /// Finds a local file without opening it, which an auditor would see.
    pub fn hold(&self, item: &Item, reach: Reach) -> Result<(&View, &Mount, Held), Unopened> {
        self.hold_as(item, self.is_guess(item), reach)
    }

    fn hold_as(
        &self,
        item: &Item,
        is_guess: bool,
        reach: Reach,
    ) -> Result<(&View, &Mount, Held), Unopened> {
        let mut absence = Unopened::Unavailable;
        for (view, route) in self.routes(&item.name, reach) {
            let mount = self.readable_mount(view, &route, item)?;
            if mount.storage != Storage::Local {
                return Err(Unopened::Excluded);
            }
            let held = if !is_guess {
                view.hold_file(&route.bytes, reach)
            } else if self.policy.filter.allows_program(&item.name.bytes) {
                view.hold_public_file(&route.bytes, self.way(view, &route), reach)
            } else {
                Err(Unopened::Excluded)
            };
            match held {
                Err(Unopened::Gone) => absence = Unopened::Gone,
                // In another namespace, the path may lead to a different file than it did.
                Ok(held) if !is_guess && is_namesake(item, &held) => return Err(Unopened::Gone),
                held => return Ok((view, mount, held?)),
            }
        }
        Err(absence)
    }

    pub fn open(&self, item: &Item, reach: Reach, leased: &Leased) -> Result<Opened, Unopened> {
        let (view, mount, held) = self.hold(item, reach)?;
        view.open(&held, mount, leased)
    }

    /// Opens, without I/O, a file that another job has read, under the checks that it passed then.
    pub fn open_again(
        &self,
        name: &FileName,
        is_guess: bool,
        leased: &Leased,
    ) -> Result<Opened, Unopened> {
        let item = Item::named(name.clone());
        let (view, mount, held) = self.hold_as(&item, is_guess, Reach::CachedOnly)?;
        view.open(&held, mount, leased)
    }
}

fn is_namesake(item: &Item, held: &Held) -> bool {
    item.name.is_private() && item.name.scope != Scope::Private(held.stamp)
}
