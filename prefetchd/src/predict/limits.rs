//! Forgetting: to stay within the limits, and on request.

use foldhash::{HashMap, HashSet};

use super::{LaunchKey, Predictor};
use crate::types::{Bytes, FileId, FileName, Uid};

/// What the predictor may keep when something is forgotten or excluded.
pub struct Keep<'a> {
    pub file: &'a dyn Fn(&FileName) -> bool,
    pub program: &'a dyn Fn(&FileName) -> bool,
    pub user: &'a dyn Fn(Uid) -> bool,
}

impl Predictor {
    pub fn size(&self) -> Bytes {
        Bytes(
            (self.catalog.size_bytes() + self.library.size_bytes() + self.model.size_bytes())
                as u64,
        )
    }

    pub(super) fn enforce_limits(&mut self) {
        for pid in self.tree.excess_processes() {
            self.exit(pid);
        }
        while let Some(launch) = self.tree.pop_deserted().or_else(|| self.tree.excess_launch()) {
            self.end_launch(launch);
        }
        let (max_files, max_memory) = (self.config.learn.max_files, self.config.learn.max_memory);
        while self.library.size_bytes() as u64 > max_memory.0 / 4 {
            self.library.evict();
        }
        while self.catalog.len() > max_files || (self.size() > max_memory && self.catalog.len() > 0)
        {
            let worth = self.worth_of_files();
            let evicted = self.catalog.evict(|file| worth.get(&file).copied().unwrap_or(0));
            self.drop_files(&evicted);
        }
        // Profiles also leave one by one, and their habits follow in bulk.
        if self.habits.len() > 64 + 2 * self.library.len() {
            self.habits.retain(|key| self.library.get(key).is_some());
        }
    }

    /// 1 for a file of a launch seen once, 2 for one of a repeated launch or a running program.
    fn worth_of_files(&self) -> HashMap<FileId, u8> {
        let mut worth = HashMap::default();
        for (key, profile) in self.library.iter() {
            for file in profile.entries.iter().map(|entry| entry.file).chain([key.program.0]) {
                let held = worth.entry(file).or_insert(1);
                *held = if profile.launches > 1 { 2 } else { *held };
            }
        }
        worth.extend(self.tree.programs().map(|program| (program.0, 2)));
        worth
    }

    /// Takes files that have left the catalog out of all that refers to them.
    fn drop_files(&mut self, gone: &HashSet<FileId>) {
        // A launch may have outlived an earlier eviction, and put its files into a profile since.
        self.library.retain_files(|file| self.catalog.contains(file));
        self.footprints.retain(|file| self.catalog.contains(file));
        self.model.retain(&|file| !gone.contains(&file));
        self.habits.retain(|key| self.library.get(key).is_some());
        self.revision += 1;
    }

    /// Forgets the profiles `keys`, and all that fails `keep`. Returns whether there was any.
    pub fn forget(&mut self, keys: &[LaunchKey], keep: &Keep) -> bool {
        let is_barred = |file| {
            self.catalog
                .get(file)
                .is_some_and(|known| known.executed && !(keep.program)(&known.name))
        };
        // A parent's profile holds its children's files, with nothing to tell them from its own.
        let profiles = self.library.iter().filter(|(key, profile)| {
            keys.contains(key)
                || !(keep.user)(key.user)
                || is_barred(key.program.0)
                || profile.entries.iter().any(|entry| is_barred(entry.file))
        });
        let doomed: Vec<_> = profiles.map(|(key, _)| key).collect();
        let loses_a_program =
            !doomed.is_empty() || self.catalog.iter().any(|(file, _)| is_barred(file));
        doomed.into_iter().for_each(|key| self.library.remove(key));

        // Nothing says who used a file outside a launch, so all of those go with any program.
        let mut in_profiles = self.worth_of_files();
        in_profiles.retain(|&file, _| !is_barred(file));
        let gone = self.catalog.retain(|file, known| {
            let is_in_a_profile = in_profiles.contains_key(&file);
            (keep.file)(&known.name)
                && (is_in_a_profile || (!loses_a_program && (keep.user)(known.owner)))
        });
        let purged = loses_a_program || !gone.is_empty();
        if purged {
            // Their recordings would bring back what was just forgotten.
            self.abandon_launches();
            self.drop_files(&gone);
        }
        purged
    }
}
