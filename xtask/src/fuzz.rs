//! `cargo xtask fuzz`: runs the targets of `prefetchd/src/fuzz.rs` under libFuzzer, on stable Rust.

use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::debian;
use crate::shell::{Run, step};
use crate::workspace::{cargo, target_dir};

/// The coverage that guides libFuzzer.
const RUSTFLAGS: [&str; 6] = [
    "--cfg=fuzzing",
    "-Cpasses=sancov-module",
    "-Cllvm-args=-sanitizer-coverage-level=4",
    "-Cllvm-args=-sanitizer-coverage-inline-8bit-counters",
    "-Cllvm-args=-sanitizer-coverage-pc-table",
    "-Cllvm-args=-sanitizer-coverage-trace-compares",
];
/// An input that takes longer is a hang. This is wall time, so it allows for a crowded machine.
const HANG: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(after_help = "\
The corpus grows from run to run in target/fuzz/TARGET/corpus. The log, and any input that shows a
fault, lie beside it.")]
pub struct Args {
    /// Which to run [default: all]
    #[arg(value_name = "TARGET")]
    targets: Vec<String>,
    /// How long to run each
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    minutes: u32,
    /// How many to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
}

pub fn run(args: Args) -> Result<()> {
    let fuzzer = &build()?;
    let listing = Command::new(fuzzer).env_remove("FUZZ_TARGET").output()?;
    ensure!(listing.status.success(), "the fuzzer does not start: {listing:?}");
    let known: Vec<_> = String::from_utf8(listing.stdout)?.lines().map(str::to_owned).collect();
    for target in &args.targets {
        ensure!(known.contains(target), "there is no target {target}: use {}", known.join(", "));
    }
    let targets = if args.targets.is_empty() { known } else { args.targets };
    let jobs = args.jobs.map_or_else(std::thread::available_parallelism, Ok)?;
    let duration = Duration::from_secs(60) * args.minutes;

    step(format!("fuzzing for {} min each, {jobs} at once", args.minutes));
    println!("{:<12}{:>12}{:>10}{:>10}{:>8}", "target", "executions", "wall", "CPU", "edges");
    let mut faulty = Vec::new();
    for batch in targets.chunks(jobs.get()) {
        std::thread::scope(|scope| {
            let start = |target| scope.spawn(move || fuzz(fuzzer, target, duration));
            let runs: Vec<_> = batch.iter().map(String::as_str).map(start).collect();
            for (target, run) in batch.iter().zip(runs) {
                if let Err(error) = run.join().expect("fuzzing does not panic") {
                    eprintln!("{target}: {error:#}");
                    faulty.push(target.as_str());
                }
            }
        });
    }
    ensure!(faulty.is_empty(), "these failed: {}", faulty.join(", "));
    Ok(())
}

fn build() -> Result<PathBuf> {
    // libFuzzer is C++.
    debian::install(&["g++"])?;
    step("building the fuzzer");
    let directory = target_dir().join("fuzz-build");
    // With a target named, the flags do not reach build scripts. The profile keeps overflow checks.
    let host = Command::new("rustc").args(["--print", "host-tuple"]).read()?;
    cargo()
        .args(["build", "--locked", "--package", "prefetchd-fuzz", "--target", &host])
        .args(["--config", "profile.dev.opt-level=2", "--config", "profile.dev.lto='off'"])
        .arg("--target-dir")
        .arg(&directory)
        .env("RUSTFLAGS", RUSTFLAGS.join(" "))
        .run()?;
    Ok(directory.join(host).join("debug/prefetchd-fuzz"))
}

/// Prints the target's row. A fault that it finds is an error.
fn fuzz(fuzzer: &Path, target: &str, duration: Duration) -> Result<()> {
    let directory = target_dir().join("fuzz").join(target);
    let corpus = directory.join("corpus");
    fs::create_dir_all(&corpus)?;
    let log_path = directory.join("log");
    // In memory, since the walk makes symlinks for every input.
    let scratch = tempfile::tempdir_in("/dev/shm")?;
    let start = Instant::now();
    // The shell's `times` gives the CPU time of this child alone.
    let output = Command::new("sh")
        .args(["-c", r#""$@"; status=$?; times; exit $status"#, "sh"])
        .args([fuzzer, &corpus])
        .arg(format!("-max_total_time={}", duration.as_secs()))
        .arg(format!("-timeout={}", HANG.as_secs()))
        .arg("-print_final_stats=1")
        .current_dir(&directory)
        .env("FUZZ_TARGET", target)
        .env("FUZZ_CORPUS", &corpus)
        .env("TMPDIR", scratch.path())
        .stderr(File::create(&log_path)?)
        .output()?;
    let cpu = children_time(&String::from_utf8_lossy(&output.stdout)).context("no CPU time")?;

    let log = String::from_utf8_lossy(&fs::read(&log_path)?).into_owned();
    let last = |label| log.rsplit_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    println!(
        "{target:<12}{:>12}{:>8} s{:>8} s{:>8}",
        last("number_of_executed_units:").unwrap_or("?"),
        start.elapsed().as_secs(),
        cpu.as_secs(),
        last(" cov: ").unwrap_or("?"),
    );
    ensure!(
        output.status.success(),
        "it found a fault: see {}, and repeat it with `FUZZ_TARGET={target} {} {}`",
        log_path.display(),
        fuzzer.display(),
        directory.join(last("Test unit written to ./").unwrap_or("INPUT")).display(),
    );
    Ok(())
}

/// The last line of `times` has the user and the system time, each like `1m2.5s`.
fn children_time(times: &str) -> Option<Duration> {
    let parse = |time: &str| {
        let (minutes, seconds) = time.strip_suffix('s')?.split_once('m')?;
        let seconds =
            60.0 * minutes.parse::<f64>().ok()? + seconds.replace(',', ".").parse::<f64>().ok()?;
        Some(Duration::from_secs_f64(seconds))
    };
    times.lines().last()?.split_whitespace().map(parse).sum()
}
