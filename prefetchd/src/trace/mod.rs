//! Traces: events as JSON Lines. `docs/simulator.md` defines the format.
//!
//! Every line is an open or an exec, so that any tool can write a trace or read one. All else
//! that the probes see rides in the `then` list of the line before it.

mod anonymize;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod line;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub use anonymize::Anonymizer;
pub use reader::{ASSUMED_SIZE, Reader};
pub use writer::Writer;
