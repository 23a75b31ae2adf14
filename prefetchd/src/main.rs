//! prefetchd makes cold programs start like warm ones. `docs/architecture.md` maps the modules.

mod cgroups;
mod cli;
mod config;
mod control;
mod daemon;
mod event;
mod fetch;
mod invoker;
mod mounts;
mod observe;
mod plan;
mod predict;
mod simulate;
mod state;
#[cfg(test)]
mod testing;
mod trace;
mod types;

fn main() -> std::process::ExitCode {
    cli::main()
}
