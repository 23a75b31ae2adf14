//! What is going on now: the running processes, and the launches in progress. None of it is stored.

mod divergence;
mod notice;
mod origin;
mod processes;
mod recording;
mod timing;
mod usage;

pub use divergence::LEAST_MOVED_SHARE;
pub use notice::{Coverage, Ended, Notice, Source, Span, Start, Started};
pub use origin::Origin;
pub use processes::{Process, Processes};
pub use recording::Recording;
pub use usage::{FileUsage, RANGE_SLACK_PAGES, Usage};
