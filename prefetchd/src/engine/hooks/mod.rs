//! Decides what the probes report: which hooks are attached, and which processes they trace.
//!
//! Both are worked out afresh from the launches that exist, so a launch that ends leaves nothing
//! to undo.

mod governor;
mod launches;
mod warm_programs;

pub use self::governor::{Governor, HookReason, HookRequest};
pub use self::launches::{apply, govern, next_deadline, note_miss, note_start, trace_again};
pub use self::warm_programs::WarmPrograms;
