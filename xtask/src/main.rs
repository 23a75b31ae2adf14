//! The project's own tasks: `cargo xtask --help`.

mod bench;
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
    /// Measure the daemon against its targets
    Bench(bench::Args),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Run(args) => run::run(args),
        Task::Ebpf => ebpf::run(),
        Task::Bench(args) => bench::run(args),
    }
}
