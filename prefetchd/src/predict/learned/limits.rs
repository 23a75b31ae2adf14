//! Takes out of the tables what is over their limits or is to be forgotten, and keeps them consistent.

use foldhash::HashSet;

use super::keep::Keep;
use super::tables::Learned;
use super::worth::Worths;
use crate::types::{FileId, LaunchKey, ProgramId};

impl Learned {
    /// In bytes. Working sets get half as much, and the rest is for names and the sequence model.
    pub(super) fn room_for_profiles(&self) -> usize {
        self.config.learn.max_memory.0 as usize / 4
    }

    /// Drops the names that only one-offs and older versions have had.
    pub fn drop_transient_names(&mut self, running: &dyn Fn() -> Vec<ProgramId>) {
        self.files.suspect(self.profiles.take_released());
        let Some(mut transient) = self.files.take_transient() else { return };
        let worths = self.worths(&running());
        transient.retain(|&file| !worths.is_in_use(file));
        if !transient.is_empty() {
            let gone = self.files.retain(|file, _| !transient.contains(&file));
            self.drop_files(&gone);
        }
    }

    /// `running` gives the programs that run now, which are the last to go.
    pub fn enforce_limits(&mut self, running: &dyn Fn() -> Vec<ProgramId>) {
        let limits = self.config.learn.clone();
        while self.profiles.size_bytes() > self.room_for_profiles() {
            self.profiles.evict();
        }
        self.services.hold_to(limits.max_memory.0 as usize / 8);
        while self.files.len() > limits.max_files
            || (self.size() > limits.max_memory && self.files.len() > 0)
        {
            let worths = self.worths(&running());
            let evicted = self.files.evict(|file| worths.of(file));
            self.drop_files(&evicted);
        }
        // Profiles also leave one by one, and their habits follow in bulk.
        if self.habits.len() > 64 + 2 * self.profiles.len() {
            self.habits.retain(|key| self.profiles.get(key).is_some());
        }
    }

    /// Forgets the profiles `keys`, and all that fails `keep`. That changes the revision if there
    /// was any.
    pub fn forget(&mut self, keys: &[LaunchKey], keep: &Keep, running: &[ProgramId]) {
        let stays = |key| !keys.contains(&key) && keep.allows_command(key, &self.files);
        let profiles = self.profiles.iter();
        let doomed =
            profiles.filter(|&(key, it)| !stays(key) || !keep.allows_profile(it, &self.files));
        let doomed: Vec<_> = doomed.map(|(key, _)| key).collect();
        let loses_a_program = !doomed.is_empty()
            || self.services.iter().any(|(key, _)| !stays(key))
            || self.files.iter().any(|(_, known)| keep.bars(known));
        self.services.retain(|key, _| stays(key));
        doomed.into_iter().for_each(|key| self.profiles.remove(key));

        // Nothing says who used a file outside a launch, so all of those go with any program.
        let worths = self.worths(running);
        let gone = self.files.retain(|file, known| {
            let is_in_a_profile = worths.is_in_use(file) && !keep.bars(known);
            (keep.file)(&known.name)
                && (is_in_a_profile || (!loses_a_program && (keep.user)(known.owner)))
        });
        if loses_a_program || !gone.is_empty() {
            self.drop_files(&gone);
        }
    }

    fn worths(&self, running: &[ProgramId]) -> Worths {
        Worths::new(&self.profiles, &self.services, running)
    }

    /// Takes files that have lost their names out of all that refers to them.
    fn drop_files(&mut self, gone: &HashSet<FileId>) {
        // A launch may have outlived an earlier eviction, and put its files into a profile since.
        self.profiles.retain_files(|file| self.files.contains(file));
        self.services.retain_files(|file| self.files.contains(file));
        self.large_files.retain(|file| self.files.contains(file));
        self.model.retain(&|file| !gone.contains(&file));
        self.habits.retain(|key| self.profiles.get(key).is_some());
        self.revision += 1;
    }
}
