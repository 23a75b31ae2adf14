//! All of the daemon's policy, as a function from inputs and the time to commands. It does no I/O
//! and reads no clock, so the daemon, `try` and the simulator run the same one.

mod allowance;
mod anticipation;
mod cache;
mod dispatch;
mod guesses;
mod holdbacks;
mod jobs;
mod ledger;
mod message;
mod serving;
#[cfg(test)]
mod tests;

pub use self::dispatch::Engine;
pub use self::ledger::LaunchRecord;
pub use self::message::{Command, Input, JobId};
