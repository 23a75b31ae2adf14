//! prefetchd makes cold programs start like warm ones. `docs/architecture.md` maps the modules.

mod config;
mod daemon;
mod event;
mod fetch;
mod install;
mod observe;
mod plan;
mod predict;
mod simulate;
#[cfg(test)]
mod testing;
mod trace;
mod trial;
mod types;

fn main() {}
