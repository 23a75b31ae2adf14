//! The state as 0.2.0 stored it, field by field and in order, and its migration.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use crate::config::ModelKind;
use crate::predict::learned::{self, Entry, Habit, Known, RecentPages, Recurrence};
use crate::predict::{self, Limit};
use crate::types::{self, Bind, FileId, LaunchKey, Layout, ProgramId, Uid};

#[derive(Deserialize)]
pub struct Snapshot {
    files: Vec<Known>,
    profiles: Vec<(LaunchKey, Profile)>,
    large_files: Vec<(ProgramId, FileId, RecentPages)>,
    habits: Vec<(LaunchKey, Habit)>,
    model_kind: ModelKind,
    model: Vec<u8>,
}

#[derive(Deserialize)]
struct Profile {
    entries: Vec<Entry>,
    launches: u32,
    last_launch: u64,
    traces_left: u8,
    limit: Option<Limit>,
    /// An estimate of what one miss cost, which only a cold launch left.
    miss_cost: Option<Duration>,
    sandbox: Option<Sandbox>,
    /// Which directories were somewhere else at each launch. Their files are among the entries.
    _moving_trees: (Vec<Vec<u8>>, bool),
    layout: Arc<Layout>,
    drift: u32,
    file_recurrence: Recurrence,
    lookup_recurrence: Recurrence,
    page_recurrence: Recurrence,
}

#[derive(Deserialize)]
struct Sandbox {
    label: String,
    chroot: Option<Vec<u8>>,
    layers: Vec<Vec<u8>>,
    binds: Vec<Bind>,
}

impl Snapshot {
    pub fn migrate(self) -> predict::Snapshot {
        let Self { files, profiles, large_files, habits, model_kind, model } = self;
        let profiles =
            profiles.into_iter().map(|(key, old)| (key, old.migrate(key.user))).collect();
        predict::Snapshot {
            files,
            profiles,
            large_files,
            habits,
            model_kind,
            model,
            services: Vec::new(),
        }
    }
}

impl Profile {
    fn migrate(self, user: Uid) -> learned::Profile {
        learned::Profile {
            entries: self.entries,
            launches: self.launches,
            last_launch: self.last_launch,
            traces_left: self.traces_left,
            limit: self.limit,
            has_been_cold: self.miss_cost.is_some(),
            unaided: None,
            sandbox: self.sandbox.map(|old| Arc::new(old.migrate(user))),
            layout: self.layout,
            drift: self.drift,
            file_recurrence: self.file_recurrence,
            lookup_recurrence: self.lookup_recurrence,
            page_recurrence: self.page_recurrence,
        }
    }
}

impl Sandbox {
    /// Any user but root may have named its layers in a namespace of their own, so those are trusted
    /// only once a launch has shown them again.
    fn migrate(self, user: Uid) -> types::Sandbox {
        let Self { label, chroot, layers, binds } = self;
        let is_trusted = user == Uid::ROOT && !layers.is_empty();
        let image = is_trusted.then(|| types::Sandbox::digest_of(&layers));
        types::Sandbox { label, chroot, layers, binds, image, names: types::Names::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_layers_are_kept_but_only_roots_are_looked_up_on_the_host() {
        let counts = [Uid::ROOT, Uid(1000)].map(|user| {
            let layers = vec![b"/layer".into()];
            let old = Sandbox { label: String::new(), chroot: None, layers, binds: Vec::new() };
            let new = old.migrate(user);
            (new.layers.len(), new.trusted_layers().len())
        });
        assert_eq!(counts, [(1, 1), (1, 0)]);
    }
}
