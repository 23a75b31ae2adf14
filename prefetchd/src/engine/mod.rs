//! All of the daemon's policy, as a function from inputs and the time to commands. It does no I/O
//! and reads no clock, so the daemon, `try` and the simulator run the same one.

mod account;
mod allowance;
mod anticipation;
mod budget;
mod cache;
mod dispatch;
mod episodes;
mod guesses;
mod holdbacks;
mod jobs;
mod launch_server;
mod ledger;
mod message;
mod outcome;
mod serving;
mod speculation;
mod strangers;
#[cfg(test)]
mod tests;
mod tracer;
mod wakes;

pub use self::dispatch::Engine;
pub use self::ledger::LaunchRecord;
pub use self::message::{Command, Input, JobId};
