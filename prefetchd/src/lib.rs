//! prefetchd makes cold programs start like warm ones. `docs/architecture.md` maps the modules.
//!
//! This is a library only so that the fuzzer can link to it. It has no interface to rely on.

mod cli;
mod config;
mod control;
mod daemon;
mod engine;
mod fetch;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod observe;
mod plan;
mod predict;
mod simulate;
mod state;
mod sys;
#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
mod testing;
mod trace;
mod types;

pub use self::cli::main;
