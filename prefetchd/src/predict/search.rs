//! Finds the profiles that an operator means.

use std::cmp::Reverse;

use super::{Forecast, Kind, LaunchKey, Predictor};
use crate::types::{FileName, Invocation};

/// A script is opened early. Among thousands of files, one would share its short digest by chance.
const SUBJECT_WITHIN_FILES: usize = 128;

impl Predictor {
    /// The profiles of the programs that `is_meant` picks, and of the launches that were given
    /// such a file to run, as `python3` is given a script. The latest come first.
    pub fn search(&self, is_meant: impl Fn(&FileName) -> bool) -> Vec<LaunchKey> {
        let found = self.library.iter().filter(|&(key, _)| {
            self.name(key.program.0).is_some_and(&is_meant)
                || self.subject(key).is_some_and(&is_meant)
        });
        let mut found: Vec<_> =
            found.map(|(key, profile)| (Reverse(profile.last_launch), key)).collect();
        found.sort_unstable();
        found.into_iter().map(|(_, key)| key).collect()
    }

    /// The file that the launch's first operand names. Arguments are kept only as digests, so it is
    /// recognised among the files that the launch opens.
    pub fn subject(&self, key: LaunchKey) -> Option<&FileName> {
        let opened = self.library.get(key)?.entries.iter().filter(|entry| entry.kind == Kind::File);
        opened
            .take(SUBJECT_WITHIN_FILES)
            .filter_map(|entry| self.name(entry.file))
            .find(|name| Invocation::subject_of(&name.bytes) == key.invocation.subject)
    }

    /// Like [`Self::forecast`], but leaves the ready-made ones to real launches.
    pub fn inspect(&self, key: LaunchKey) -> Option<(u32, Forecast)> {
        self.library.get(key).map(|profile| (profile.launches, profile.forecast(&self.catalog)))
    }
}
