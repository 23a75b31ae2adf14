//! What may stay when something is forgotten or excluded.

use super::files::{Files, Known};
use super::profile::Profile;
use crate::types::{FileId, FileName, LaunchKey, Uid};

pub struct Keep<'a> {
    pub file: &'a dyn Fn(&FileName) -> bool,
    /// A directory that a profile names, as a layer or a bind.
    pub tree: &'a dyn Fn(&[u8]) -> bool,
    pub program: &'a dyn Fn(&FileName) -> bool,
    pub user: &'a dyn Fn(Uid) -> bool,
}

impl Keep<'_> {
    /// Whether `known` is a program that may not stay.
    pub(super) fn bars(&self, known: &Known) -> bool {
        known.executed && !(self.program)(&known.name)
    }

    pub(super) fn allows_command(&self, key: LaunchKey, files: &Files) -> bool {
        (self.user)(key.user) && !self.bars_id(key.program.0, files)
    }

    /// A parent's profile holds its children's files, with nothing to tell them from its own. So it
    /// goes with any program that it has run.
    pub(super) fn allows_profile(&self, profile: &Profile, files: &Files) -> bool {
        !profile.entries.iter().any(|entry| self.bars_id(entry.file, files))
            && profile.trees().all(|tree| (self.tree)(tree))
    }

    fn bars_id(&self, file: FileId, files: &Files) -> bool {
        files.get(file).is_some_and(|known| self.bars(known))
    }
}
