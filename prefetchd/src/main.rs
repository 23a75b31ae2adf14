//! prefetchd makes cold programs start like warm ones. `docs/architecture.md` maps the modules.

mod cli;
mod config;
mod control;
mod daemon;
mod engine;
mod fetch;
mod observe;
mod plan;
mod predict;
mod simulate;
mod state;
mod sys;
#[cfg(test)]
mod testing;
mod trace;
mod types;

fn main() -> std::process::ExitCode {
    cli::main()
}
