//! All that is learned, as one value to store.
//!
//! This type and those in it are the state file's payload, field by field and in order. A change to
//! any of them needs a new format version and a migration.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::catalog::Known;
use super::footprints::Footprint;
use super::habits::Habit;
use super::models::ModelKind;
use super::profile::Profile;
use super::{LaunchKey, Predictor};
use crate::types::{FileId, ProgramId, Timestamp};

/// Forecasts built at start-up, for the launches that ran last.
const PREPARED_FORECASTS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub(super) files: Vec<Known>,
    pub(super) profiles: Vec<(LaunchKey, Profile)>,
    pub(super) footprints: Vec<(ProgramId, FileId, Footprint)>,
    pub(super) habits: Vec<(LaunchKey, Habit)>,
    pub(super) model_kind: ModelKind,
    pub(super) model: Vec<u8>,
}

impl Predictor {
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            files: self.catalog.iter().map(|(_, known)| known.clone()).collect(),
            profiles: self.library.iter().map(|(key, profile)| (key, profile.clone())).collect(),
            footprints: self.footprints.to_vec(),
            habits: self.habits.to_vec(self.now, self.config.anticipate.half_life),
            model_kind: self.config.model.kind,
            model: self.model.save(),
        }
    }

    /// Adds what `snapshot` knows. Of two profiles for one launch, the longer-learned is kept.
    pub fn merge(&mut self, snapshot: Snapshot, now: Timestamp) {
        self.now = self.now.max(now);
        snapshot.files.into_iter().for_each(|known| self.catalog.adopt(known));
        let mut latest = Vec::new();
        for (key, profile) in snapshot.profiles {
            if self.library.get(key).is_some_and(|held| held.launches <= profile.launches) {
                self.library.remove(key);
            }
            latest.push((Reverse(profile.last_launch), key));
            self.library.adopt(key, profile);
        }
        for (program, file, footprint) in snapshot.footprints {
            self.footprints.adopt(program, file, footprint);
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
        self.enforce_limits();

        latest.sort_unstable();
        for &(_, key) in latest.iter().take(PREPARED_FORECASTS).rev() {
            self.forecast(key);
        }
    }
}
