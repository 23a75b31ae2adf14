//! Finds learned commands by their programs' and scripts' names, and by their images.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::files::Files;
use super::habits::Habits;
use super::profiles::Profiles;
use super::services::Services;
use crate::predict::forecast::Kind;
use crate::types::{FileId, FileName, Invocation, LaunchKey, Sandbox};

/// A script is opened early. Among thousands of files, one would share its short digest by chance.
const SUBJECT_WITHIN_FILES: usize = 128;

#[derive(Clone, Copy)]
pub struct Catalogue<'a> {
    pub(super) files: &'a Files,
    pub(super) profiles: &'a Profiles,
    pub(super) services: &'a Services,
    pub(super) habits: &'a Habits,
}

impl<'a> Catalogue<'a> {
    /// Every command that has a profile or is known as a service.
    pub fn commands(self) -> BTreeSet<LaunchKey> {
        let services = self.services.iter().map(|(key, _)| key);
        self.profiles.iter().map(|(key, _)| key).chain(services).collect()
    }

    /// The profiles of the programs that `is_meant` picks, and of the launches that were given
    /// such a file to run, as `python3` is given a script. The latest come first.
    pub fn search(self, is_meant: impl Fn(&FileName) -> bool) -> Vec<LaunchKey> {
        let found = self.commands().into_iter().filter(|&key| {
            self.name(key.program.0).is_some_and(&is_meant)
                || self.subject(key).is_some_and(&is_meant)
        });
        let mut found: Vec<_> = found
            .map(|key| (Reverse(self.profiles.get(key).map(|it| it.last_launch)), key))
            .collect();
        found.sort_unstable();
        found.into_iter().map(|(_, key)| key).collect()
    }

    /// The file that the launch's first operand names. Arguments are kept only as digests, so it is
    /// recognised among the files that the launch opens.
    pub fn subject(self, key: LaunchKey) -> Option<&'a FileName> {
        let entries = self.profiles.get(key)?.entries.iter();
        entries
            .filter(|entry| entry.kind == Kind::File)
            .take(SUBJECT_WITHIN_FILES)
            .filter_map(|entry| self.name(entry.file))
            .find(|name| Invocation::subject_of(&name.bytes) == key.invocation.subject)
    }

    /// The latest launch of each other program with the same last component, the latest first.
    pub fn namesakes_of(self, program: &FileName) -> Vec<LaunchKey> {
        self.profiles.latest_of(|other| {
            self.name(other.0).is_some_and(|other| {
                other.last_component() == program.last_component()
                    && other.is_private() == program.is_private()
                    && other != program
            })
        })
    }

    /// What is nearly always started in the image of these layers, which may have one more on top.
    pub fn usual_launch_in(self, layers: &[Vec<u8>]) -> Option<LaunchKey> {
        let is_image = |sandbox: &Arc<Sandbox>| {
            !sandbox.layers.is_empty()
                && layers.ends_with(&sandbox.layers)
                && layers.len() <= sandbox.layers.len() + 1
        };
        let launches = self.profiles.iter().filter(|&(key, profile)| {
            profile.sandbox.as_ref().is_some_and(is_image) && self.habits.has(key)
        });
        let counts: Vec<_> =
            launches.map(|(key, profile)| (u64::from(profile.launches), key)).collect();
        let &(most, key) = counts.iter().max()?;
        (most > 1 && 5 * most >= 4 * counts.iter().map(|(count, _)| count).sum::<u64>())
            .then_some(key)
    }

    fn name(self, file: FileId) -> Option<&'a FileName> {
        self.files.get(file).map(|known| &known.name)
    }
}
