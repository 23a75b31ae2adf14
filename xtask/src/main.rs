//! The project's own tasks: `cargo xtask --help`.

mod architecture;
mod bench;
mod cross;
mod debian;
mod ebpf;
mod fuzz;
mod layers;
mod package;
mod run;
mod runtimes;
mod shell;
mod test;
mod vm;
mod workspace;

use clap::Parser;

/// Builds, tests, packages and benchmarks prefetchd
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Build the daemon and start it as root, with any further arguments
    Run(run::Args),
    /// Install what the checks need, and run them all
    Test(test::Args),
    /// Rebuild the probes' object, after a change to prefetchd-ebpf or prefetchd-common
    Ebpf(ebpf::Args),
    /// Check the daemon's imports against the diagram in docs/architecture.md
    Layers,
    /// Fuzz the daemon's parsers
    Fuzz(fuzz::Args),
    /// Measure the daemon against its targets
    Bench(Box<bench::Args>),
    /// Build a .deb, an .rpm, a tarball and an OCI image for each architecture into target/package
    Package(package::Args),
    /// Test the daemon beside containerd and podman, and in a pod
    Runtimes(runtimes::Args),
    /// Test the packaged service in Debian guests
    Vm(vm::Args),
}

fn main() -> anyhow::Result<()> {
    match Task::parse() {
        Task::Run(args) => run::run(args),
        Task::Test(args) => test::run(args),
        Task::Ebpf(args) => ebpf::run(args),
        Task::Layers => layers::run(),
        Task::Fuzz(args) => fuzz::run(args),
        Task::Bench(args) => bench::run(*args),
        Task::Package(args) => package::run(args),
        Task::Runtimes(args) => runtimes::run(args),
        Task::Vm(args) => vm::run(args),
    }
}
