//! What outlasts a launch and a restart: names, profiles and habits, and the limits on them.

mod catalogue;
mod fairness;
mod files;
mod habits;
mod history;
mod keep;
mod large_files;
mod lessons;
mod limits;
mod profile;
mod profiles;
mod ranges;
mod services;
mod snapshot;
mod tables;
mod working_set;
mod worth;

pub use files::Known;
pub use habits::Habit;
pub use habits::{Expectation, Reason};
pub use history::{History, Recurrence};
pub use keep::Keep;
pub use large_files::RecentPages;
pub use profile::{Entry, Profile, Unaided};
pub use ranges::LearnedRange;
pub use services::{LARGE_FILE, Service};
pub use snapshot::Snapshot;
pub use tables::Learned;
pub use working_set::{CHUNK, CachedChunks, DataFile, Heat};
