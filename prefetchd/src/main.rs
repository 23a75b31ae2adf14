//! prefetchd makes cold programs start like warm ones. `docs/architecture.md` maps the modules.

mod config;
mod event;
mod predict;
#[cfg(test)]
mod testing;
mod types;

fn main() {}
