//! Runs one of the targets in `prefetchd/src/fuzz.rs` under libFuzzer. `cargo xtask fuzz` builds
//! and starts it.

#![cfg_attr(fuzzing, no_main)]

#[cfg(fuzzing)]
mod harness;

#[cfg(not(fuzzing))]
fn main() -> std::process::ExitCode {
    eprintln!("this was built without the fuzzer: use `cargo xtask fuzz`");
    std::process::ExitCode::FAILURE
}
