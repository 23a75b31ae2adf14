//! What is going on now: the running processes, and the launches in progress. None of it is stored.

mod course;
mod launch;
mod processes;
mod stalls;
mod usage;

pub use course::{LEAST_MOVED_SHARE, Opening};
pub use launch::{Coverage, Ended, Launch, Notice, Novelty, Span, Start, Started, Tracing};
pub use processes::{LaunchIds, Process, Processes};
pub use usage::{FileUsage, RANGE_SLACK_PAGES, Usage};
