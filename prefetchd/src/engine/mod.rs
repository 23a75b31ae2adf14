//! All of the daemon's policy, as a function from inputs and the time to commands. It does no I/O
//! and reads no clock, so the daemon, `try` and the simulator run the same one.
//!
//! There are three reasons to read, and a source for each: [`recall`], [`follow`] and [`refill`].
//! A source takes events, returns jobs, and knows nothing of the other two. Every job then passes
//! [`admit`], and goes to the reader in [`crate::plan`].

mod admit;
mod closing;
mod context;
mod dispatch;
mod follow;
mod hooks;
mod launch_hooks;
mod ledger;
mod message;
mod recall;
mod refill;
#[cfg(test)]
mod tests;
mod warmth;

pub use self::dispatch::Engine;
pub use self::ledger::LaunchRecord;
pub use self::message::{Command, Host, Input, JobId};
