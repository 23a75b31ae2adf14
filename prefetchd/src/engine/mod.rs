//! All of the daemon's policy, as a function from inputs and the time to commands. It does no I/O
//! and reads no clock, so the daemon, `try` and the simulator run the same one.

mod account;
mod allowance;
mod anticipation;
mod cache;
mod dispatch;
mod governor;
mod guesses;
mod holdbacks;
mod jobs;
mod launch;
mod launches;
mod ledger;
mod message;
mod outcome;
mod services;
mod speculation;
mod stream;
mod streams;
#[cfg(test)]
mod tests;
mod working_sets;

pub use self::dispatch::Engine;
pub use self::ledger::LaunchRecord;
pub use self::message::{Command, Host, Input, JobId};
