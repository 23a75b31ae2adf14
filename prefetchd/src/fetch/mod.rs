//! Gathers the conditions for a plan, and makes its system calls. Everything here blocks, so each
//! job has a thread of its own.

mod boot;
mod device;
mod fetcher;
mod gather;
mod leases;
mod lending;
mod limits;
mod loans;
mod memory;
mod monitor;
mod names;
mod pages;
mod places;
mod quotas;
mod readers;
mod remote;
mod retention;
mod servers;
mod shared;
mod siblings;
mod submitter;
mod survey;
mod task;
#[cfg(test)]
mod tests;
mod volume;

pub use self::boot::{
    RootFilesystem, apply_exclusions, drop_excluded_names, excludes_readers, learn_boot,
    replay_boot,
};
pub use self::fetcher::Fetcher;
pub use self::monitor::Monitor;
pub use self::remote::serve as serve_remote;
