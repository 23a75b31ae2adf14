//! `cargo xtask vm`: the packaged service on Debian's own kernels. `checks.sh` is the guest's side.

pub mod guest;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, thread};

use anyhow::{Result, ensure};

use self::guest::{Base, Guest, Kernel};
use crate::shell::{Run, step};
use crate::workspace::{Daemon, root};
use crate::{debian, package};

/// Functions of `checks.sh`, one for each boot.
const BOOTS: [&str; 4] = ["first_boot", "second_boot", "third_boot", "last_boot"];

#[derive(clap::Args, Default)]
pub struct Args {
    /// Test only this kernel
    #[arg(long)]
    pub kernel: Option<Kernel>,
    /// Run this shell command in a guest, with the daemon as /root/prefetchd, instead of the tests
    #[arg(long, value_name = "COMMAND")]
    pub exec: Option<String>,
    #[command(flatten)]
    pub daemon: Daemon,
}

pub fn run(args: Args) -> Result<()> {
    let kernels = args.kernel.map_or(Kernel::ALL.to_vec(), |kernel| vec![kernel]);
    let daemon = args.daemon.build()?;
    let base = Base::prepare(&["jq", "rpm"])?;
    let scratch = tempfile::Builder::new().prefix("run-").tempdir_in(guest::directory())?;
    let new_guest =
        |kernel: Kernel| Guest::new(&base, kernel, &scratch.path().join(kernel.version()));

    if let Some(command) = &args.exec {
        let script = scratch.path().join("command");
        fs::write(&script, command)?;
        return kernels.into_iter().try_for_each(|kernel| {
            let guest = new_guest(kernel)?;
            guest.put(&daemon, "/root/prefetchd")?;
            guest.put(&script, "/root/command")?;
            report(kernel, &guest.boot("sh /root/command")?);
            Ok(())
        });
    }

    let files = [
        (package::deb(&daemon, scratch.path())?, "/root/prefetchd.deb"),
        (package::rpm(&daemon, scratch.path())?, "/root/prefetchd.rpm"),
        (compile_subject(scratch.path())?, "/usr/local/bin/subject"),
        (root().join("xtask/src/vm/checks.sh"), "/root/checks.sh"),
    ];
    step("booting the guests");
    let (new_guest, files) = (&new_guest, &files);
    let failures = thread::scope(|scope| {
        let start = |kernel| scope.spawn(move || check(new_guest(kernel)?, kernel, files));
        let threads: Vec<_> = kernels.iter().copied().map(start).collect();
        let results = threads.into_iter().map(|thread| thread.join().expect("no guest panics"));
        results.filter_map(Result::err).map(|error| format!("{error:#}")).collect::<Vec<_>>()
    });
    ensure!(
        failures.is_empty(),
        "{}\nThe guests' disks are kept in {}",
        failures.join("\n"),
        scratch.keep().display()
    );
    Ok(())
}

fn check(mut guest: Guest, kernel: Kernel, files: &[(PathBuf, &str)]) -> Result<()> {
    for (file, destination) in files {
        guest.put(file, destination)?;
    }
    for name in ["data", "var"] {
        let disk = guest.disk.with_file_name(name).with_extension("ext4");
        fs::File::create(&disk)?.set_len(512 << 20)?;
        Command::new("/sbin/mkfs.ext4").args(["-q", "-b", "4096", "-L", name]).arg(&disk).run()?;
        guest.extra_disks.push(disk);
    }
    for boot in BOOTS {
        report(kernel, &guest.boot(&format!("sh /root/checks.sh {boot}"))?);
    }
    Ok(())
}

fn compile_subject(directory: &Path) -> Result<PathBuf> {
    debian::install(&["gcc", "libc6-dev"])?;
    let program = directory.join("subject");
    let source = root().join("xtask/src/vm/subject.c");
    Command::new("gcc").args(["-O", "-Wall", "-static", "-o"]).args([&program, &source]).run()?;
    Ok(program)
}

fn report(kernel: Kernel, output: &str) {
    for line in output.lines() {
        println!("[{}] {line}", kernel.version());
    }
}
