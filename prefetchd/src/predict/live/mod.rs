//! What is going on now: the running processes, and the launches in progress. None of it is stored.

mod launch;
mod processes;
mod usage;

pub use launch::{Ended, Launch, Notice, Span, Started};
pub use processes::{LaunchIds, Process, Processes};
pub use usage::{FileUsage, RANGE_SLACK_PAGES, Usage};
