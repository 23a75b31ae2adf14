//! How much each file matters to what has been learned, which decides the names that are kept.

use foldhash::HashMap;

use super::profiles::Profiles;
use super::services::Services;
use crate::types::{FileId, ProgramId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Worth {
    /// Only the sequence model knows it.
    OutsideLaunches,
    /// Of a launch that was seen once.
    OneOff,
    /// Of a repeated launch, a service or a running program.
    Lasting,
}

pub struct Worths(HashMap<FileId, Worth>);

impl Worths {
    pub fn new(profiles: &Profiles, services: &Services, running: &[ProgramId]) -> Self {
        let mut worths = HashMap::default();
        for (key, profile) in profiles.iter() {
            let worth = if profile.launches > 1 { Worth::Lasting } else { Worth::OneOff };
            for file in profile.entries.iter().map(|entry| entry.file).chain([key.program.0]) {
                let held = worths.entry(file).or_insert(worth);
                *held = worth.max(*held);
            }
        }
        let of_services = services.iter().flat_map(|(key, it)| it.files().chain([key.program.0]));
        let lasting = of_services.chain(running.iter().map(|program| program.0));
        worths.extend(lasting.map(|file| (file, Worth::Lasting)));
        Self(worths)
    }

    pub fn of(&self, file: FileId) -> Worth {
        self.0.get(&file).copied().unwrap_or(Worth::OutsideLaunches)
    }

    /// Whether a profile, a service or a running program needs its name.
    pub fn is_in_use(&self, file: FileId) -> bool {
        self.of(file) > Worth::OutsideLaunches
    }
}
