//! All that is learned, as one value to store.
//!
//! This type and those in it are the state file's payload, field by field and in order. A change to
//! any of them needs a new format version and a migration.

use serde::{Deserialize, Serialize};

use super::files::Known;
use super::habits::Habit;
use super::large_files::RecentPages;
use super::profile::Profile;
use super::services::Service;
use crate::config::ModelKind;
use crate::types::{FileId, LaunchKey, ProgramId};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub files: Vec<Known>,
    pub profiles: Vec<(LaunchKey, Profile)>,
    pub large_files: Vec<(ProgramId, FileId, RecentPages)>,
    pub habits: Vec<(LaunchKey, Habit)>,
    pub model_kind: ModelKind,
    pub model: Vec<u8>,
    pub services: Vec<(LaunchKey, Service)>,
}

impl Snapshot {
    /// Of its profiles and services, each once.
    pub fn keys(&self) -> std::collections::BTreeSet<LaunchKey> {
        let services = self.services.iter().map(|&(key, _)| key);
        self.profiles.iter().map(|&(key, _)| key).chain(services).collect()
    }
}
