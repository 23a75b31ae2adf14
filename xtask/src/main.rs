//! The project's own tasks: `cargo xtask --help`.

mod debian;
mod ebpf;
mod run;
mod shell;
mod workspace;

use clap::Parser;

/// Builds, tests, packages and benchmarks prefetchd
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build the daemon and start it as root, with any further arguments
    Run(run::Args),
    /// Rebuild the probes' object, after a change to prefetchd-ebpf or prefetchd-common
    Ebpf,
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Run(args) => run::run(args),
        Task::Ebpf => ebpf::run(),
    }
}
