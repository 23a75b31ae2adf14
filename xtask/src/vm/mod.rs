//! `cargo xtask vm`: the packaged service on Debian's own kernels. `checks/` is the guests' side.

mod base;
pub mod guest;
mod kernel;
mod payload;
mod scenario;

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Instant;
use std::{fs, thread};

use anyhow::{Result, ensure};
use clap::ValueEnum;

use self::base::Base;
use self::guest::{ExtraDisk, Guest};
use self::kernel::Kernel;
use self::payload::Payload;
pub use self::payload::compile;
use self::scenario::Scenario;
use crate::architecture::Architecture;
use crate::cross;
use crate::package::Binary;
use crate::shell::step;
use crate::workspace::Daemon;

const BLANK_DISK_BYTES: u64 = 2 << 30;

#[derive(clap::Args)]
pub struct Args {
    /// Test these scenarios
    #[arg(long, value_delimiter = ',', default_value = "service")]
    scenario: Vec<Scenario>,
    /// Test on these kernels, instead of each scenario's own
    #[arg(long, value_delimiter = ',')]
    kernel: Vec<Kernel>,
    /// Test every scenario, and some on arm64 and the newest kernel too
    #[arg(long, conflicts_with_all = ["scenario", "kernel", "exec"])]
    matrix: bool,
    /// Run this shell command in a guest, with the daemon as /root/prefetchd, instead of the tests
    #[arg(long, value_name = "COMMAND")]
    exec: Option<String>,
    /// How many guests run at once
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    #[command(flatten)]
    daemon: Daemon,
}

impl Args {
    /// What `cargo xtask vm --binary BINARY` gives.
    pub fn with_binary(binary: PathBuf) -> Self {
        Self {
            scenario: vec![Scenario::Service],
            kernel: Vec::new(),
            matrix: false,
            exec: None,
            jobs: 2,
            daemon: Daemon { binary: Some(binary) },
        }
    }

    fn cases(&self) -> Vec<Case> {
        let scenarios = if self.matrix { Scenario::value_variants() } else { &self.scenario };
        let mut cases = Vec::new();
        for &scenario in scenarios {
            let kernels = if self.kernel.is_empty() { scenario.kernels() } else { &self.kernel };
            let further = if self.matrix { scenario.further_kernels() } else { &[] };
            cases.extend(kernels.iter().chain(further).map(|&kernel| Case { scenario, kernel }));
        }
        cases
    }

    /// The given binary serves its own architecture. For any other, a release one is built.
    fn daemon_for(&self, architecture: Architecture) -> Result<PathBuf> {
        if self.daemon.binary.is_some() {
            let given = Binary::inspect(&self.daemon.build()?)?;
            if given.architecture == architecture {
                return Ok(given.path);
            }
        }
        cross::build_daemon(architecture)
    }
}

pub fn run(args: Args) -> Result<()> {
    fs::create_dir_all(base::directory())?;
    let scratch = tempfile::Builder::new().prefix("run-").tempdir_in(base::directory())?;
    let mut failures = Vec::new();
    for architecture in Architecture::ALL {
        let mut cases = args.cases();
        cases.retain(|case| case.kernel.architecture() == architecture);
        if cases.is_empty() {
            continue;
        }
        let daemon = args.daemon_for(architecture)?;
        let directory = scratch.path().join(architecture.debian_name());
        match &args.exec {
            Some(command) => {
                cases.iter().try_for_each(|case| case.exec(command, &daemon, &directory))?;
            }
            None => failures.extend(check_all(&cases, &daemon, &directory, args.jobs.into())?),
        }
    }
    ensure!(
        failures.is_empty(),
        "these guests failed: {}\nTheir disks are kept in {}",
        failures.join(", "),
        scratch.keep().display()
    );
    Ok(())
}

/// Returns the names of the cases that failed. They are all of one architecture.
fn check_all(cases: &[Case], daemon: &Path, directory: &Path, jobs: usize) -> Result<Vec<String>> {
    let architecture = cases[0].kernel.architecture();
    let mut scenarios: Vec<Scenario> = cases.iter().map(|case| case.scenario).collect();
    scenarios.dedup();
    let payload = &Payload::prepare(daemon, architecture, &scenarios, directory)?;
    let mut prepared = Vec::new();
    for case in cases {
        prepared.push((case, case.scenario.base(case.kernel)?));
    }

    step("booting the guests");
    let waiting = Mutex::new(prepared.into_iter());
    let next = || waiting.lock().expect("no guest panics").next();
    let check_in_turn = || {
        let mut failures = Vec::new();
        while let Some((case, base)) = next() {
            if let Err(error) = case.check(&base, payload, directory) {
                case.report(&format!("{error:#}"));
                failures.push(case.name());
            }
        }
        failures
    };
    Ok(thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs).map(|_| scope.spawn(check_in_turn)).collect();
        threads.into_iter().flat_map(|thread| thread.join().expect("no guest panics")).collect()
    }))
}

/// One guest.
struct Case {
    scenario: Scenario,
    kernel: Kernel,
}

impl Case {
    fn name(&self) -> String {
        format!("{}-{}", self.scenario, self.kernel)
    }

    fn new_guest(&self, base: &Base, directory: &Path) -> Result<Guest> {
        let mut guest = Guest::new(base, self.kernel, &directory.join(self.name()))?;
        for serial in ["first", "second"] {
            let image = guest.disk.with_file_name(serial);
            fs::File::create(&image)?.set_len(BLANK_DISK_BYTES)?;
            let reads_per_second = self.scenario.reads_per_second();
            guest.extra_disks.push(ExtraDisk { image, serial, reads_per_second });
        }
        Ok(guest)
    }

    fn check(&self, base: &Base, payload: &Payload, directory: &Path) -> Result<()> {
        let start = Instant::now();
        let mut guest = self.new_guest(base, directory)?;
        payload.put_into(&guest)?;
        for boot in self.scenario.boots() {
            guest.kernel_arguments = vec![boot.kernel_arguments];
            let scripts = format!(". /root/common.sh; . /root/{}.sh", self.scenario);
            self.report(&guest.boot(&format!("{scripts}; {}", boot.function))?);
            guest.adopt_initramfs()?;
        }
        self.report(&format!("passed in {} s", start.elapsed().as_secs()));
        Ok(fs::remove_dir_all(directory.join(self.name()))?)
    }

    fn exec(&self, command: &str, daemon: &Path, directory: &Path) -> Result<()> {
        let guest = self.new_guest(&self.scenario.base(self.kernel)?, directory)?;
        let script = directory.join("command");
        fs::write(&script, command)?;
        guest.put(daemon, "/root/prefetchd")?;
        guest.put(&script, "/root/command")?;
        self.report(&guest.boot("sh /root/command")?);
        Ok(())
    }

    fn report(&self, output: &str) {
        for line in output.lines() {
            println!("[{}] {line}", self.name());
        }
    }
}
