//! The tables of what was learned. [`super::lessons`] fills them, and [`super::limits`] empties them.

use std::ops::Range;
use std::sync::Arc;

use super::catalogue::Catalogue;
use super::files::Files;
use super::habits::{Expectation, Habits};
use super::large_files::{LargeFiles, SMALL_FILE};
use super::profile::Profile;
use super::profiles::Profiles;
use super::services::Services;
use super::snapshot::Snapshot;
use super::working_set::CachedChunks;
use crate::config::Config;
use crate::predict::forecast::{Forecast, Item};
use crate::predict::sequence::{self, Access, Model, Prediction};
use crate::types::{
    Bytes, File, FileId, FileName, LaunchKey, PageRange, ProgramId, Rank, Timestamp, Uid,
};

pub struct Learned {
    pub(super) config: Config,
    pub(super) files: Files,
    pub(super) profiles: Profiles,
    pub(super) large_files: LargeFiles,
    pub(super) habits: Habits,
    pub(super) services: Services,
    pub(super) model: Box<dyn Model>,
    /// Counts changes to what is worth saving.
    pub(super) revision: u64,
}

impl Learned {
    pub fn new(config: &Config) -> Self {
        Self {
            config: config.clone(),
            files: Files::default(),
            profiles: Profiles::default(),
            large_files: LargeFiles::default(),
            habits: Habits::default(),
            services: Services::default(),
            model: sequence::build(&config.model),
            revision: 0,
        }
    }

    /// Takes new limits. The sequence model stays as it was built.
    pub fn reconfigure(&mut self, config: &Config) {
        self.config = Config { model: self.config.model.clone(), ..config.clone() };
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn size(&self) -> Bytes {
        let tables = [
            self.files.size_bytes(),
            self.profiles.size_bytes(),
            self.services.size_bytes(),
            self.model.size_bytes(),
        ];
        Bytes(tables.iter().sum::<usize>() as u64)
    }

    pub fn files(&self) -> &Files {
        &self.files
    }

    pub fn profiles(&self) -> &Profiles {
        &self.profiles
    }

    pub fn services(&self) -> &Services {
        &self.services
    }

    pub fn catalogue(&self) -> Catalogue<'_> {
        let Self { files, profiles, services, habits, .. } = self;
        Catalogue { files, profiles, services, habits }
    }

    pub fn name(&self, file: FileId) -> Option<&FileName> {
        self.files.get(file).map(|known| &known.name)
    }

    /// The forecast from the profile of `key`.
    pub fn forecast(&mut self, key: LaunchKey) -> Option<Arc<Forecast>> {
        self.profiles.forecast(key, &self.files)
    }

    /// The `part` of the working set of `key`, counted from its hottest end.
    pub fn working_set(&self, key: LaunchKey, part: Range<Bytes>) -> Option<Forecast> {
        self.services.get(key)?.working_set.forecast(part, &self.files)
    }

    /// What the profiles `relatives` have in common.
    pub fn common_forecast(&mut self, relatives: &[LaunchKey]) -> Option<Arc<Forecast>> {
        self.profiles.common_forecast(relatives, &self.files)
    }

    /// The launches that may come next, in no order.
    pub fn expectations(&self, now: Timestamp) -> Vec<Expectation> {
        self.habits.expect(now, self.config.anticipate.half_life)
    }

    pub fn forget_habit(&mut self, key: LaunchKey) {
        self.habits.retain(|it| it != key);
    }

    /// The pages that `program` would use of files that the sequence model has named.
    pub fn pages_of(&self, program: ProgramId, predictions: &[Prediction]) -> Forecast {
        let items =
            predictions.iter().zip(0..).filter_map(|(&Prediction { file, chance }, step)| {
                let known = self.files.get(file)?;
                let pages = self.large_files.pages(program, file, known.size);
                Some(Item::file(known.name.clone(), known.size, &pages, Rank(step), chance))
            });
        Forecast::new(items.collect())
    }

    pub fn model(&mut self) -> &mut dyn Model {
        &mut *self.model
    }

    pub fn note_file(&mut self, file: &File, user: Uid, executed: bool) -> FileId {
        self.files.note_file(file, user, executed)
    }

    /// One that is executed once, and leaves no profile, need not be remembered.
    pub fn note_executable(&mut self, file: &File, user: Uid) -> FileId {
        let is_new = !self.files.contains(file.name.id());
        let id = self.files.note_file(file, user, true);
        self.files.suspect(is_new.then_some(id));
        id
    }

    pub fn note_name(&mut self, name: &FileName, user: Uid, executed: bool) -> FileId {
        self.files.note_name(name, user, executed)
    }

    pub fn note_access(&mut self, access: &Access, size: Bytes) {
        self.revision += 1;
        self.model.observe(access);
        if size > SMALL_FILE {
            self.large_files.open(access.program, access.file);
        }
    }

    pub fn note_touch(&mut self, program: ProgramId, file: FileId, pages: PageRange) {
        if let Some(known) = self.files.get(file).filter(|known| known.size > SMALL_FILE) {
            self.large_files.touch(program, file, known.stamp, pages);
        }
    }

    /// Returns whether the file is now in the working set of `key`.
    pub fn note_data_read(
        &mut self,
        key: LaunchKey,
        file: FileId,
        pages: PageRange,
        has_writers: bool,
    ) -> bool {
        let is_held = self.services.note_read(key, file, pages, has_writers).is_some();
        self.revision += u64::from(is_held);
        is_held
    }

    pub fn note_cached_chunks(&mut self, key: LaunchKey, file: FileId, cached: &CachedChunks) {
        self.revision += 1;
        self.services.note_cached(key, file, cached);
    }

    pub fn note_next_stream(&mut self, key: LaunchKey, file: FileId, next: FileId) {
        self.revision += 1;
        self.services.note_next_stream(key, file, next);
    }

    pub fn rename_service(&mut self, old: LaunchKey, new: LaunchKey) {
        self.revision += 1;
        self.services.remove(old).into_iter().for_each(|service| self.services.adopt(new, service));
    }

    /// Changes the profile of `key`, if there is one.
    pub fn amend(&mut self, key: LaunchKey, change: impl FnOnce(&mut Profile)) {
        self.revision += 1;
        self.profiles.update(key, |profile| {
            change(profile);
            true
        });
    }

    pub fn snapshot(&self, now: Timestamp) -> Snapshot {
        Snapshot {
            files: self.files.iter().map(|(_, known)| known.clone()).collect(),
            profiles: self.profiles.iter().map(|(key, profile)| (key, profile.clone())).collect(),
            large_files: self.large_files.to_vec(),
            habits: self.habits.to_vec(now, self.config.anticipate.half_life),
            model_kind: self.config.model.kind,
            model: self.model.save(),
            services: self.services.iter().map(|(key, service)| (key, service.clone())).collect(),
        }
    }

    /// Adds what `snapshot` knows. Of two profiles for one launch, the longer-learned is kept.
    pub fn merge(&mut self, snapshot: Snapshot, now: Timestamp) {
        self.revision += 1;
        snapshot.files.into_iter().for_each(|known| self.files.adopt(known));
        for (key, profile) in snapshot.profiles {
            // An operator has gone to some trouble for an exact profile.
            let is_better =
                |held: &Profile| profile.is_exact() || held.launches <= profile.launches;
            if self.profiles.get(key).is_some_and(is_better) {
                self.profiles.remove(key);
            }
            self.profiles.adopt(key, profile);
            self.profiles.trim_family(key);
        }
        for (program, file, pages) in snapshot.large_files {
            self.large_files.adopt(program, file, pages);
        }
        for (key, service) in snapshot.services {
            self.services.adopt(key, service);
        }
        for (key, habit) in snapshot.habits {
            self.habits.adopt(key, habit, now);
        }
        if snapshot.model_kind == self.config.model.kind
            && !snapshot.model.is_empty()
            && let Err(error) = self.model.restore(&snapshot.model)
        {
            tracing::warn!(
                "the stored sequence model does not fit these settings ({error}); it starts afresh"
            );
        }
        self.enforce_limits(&Vec::new);
    }
}
