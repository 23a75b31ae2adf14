//! `prefetchd try --exact`, and what the daemon makes of its profiles.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::lab::*;

/// Far enough apart that no joined gap reaches across.
const STRIDE: usize = 64;
pub const ALL: Range<usize> = 0..FILE_PAGES;
/// Of each stride. Together they are enough for a launch to count as cold.
const RUN: usize = 4;
pub const TOUCHED: usize = FILE_PAGES / STRIDE * RUN;

/// Touches a few pages here and there of `file`, through mappings.
pub fn touching(file: &Path) -> Orders {
    let touch = |orders: Orders, page| orders.with("map", file).pages(page..page + RUN);
    ALL.step_by(STRIDE).fold(Orders::default(), touch)
}

/// A trial of `script`, with all of its programs on `disk`, so that no other disk's setting changes.
fn trial(lab: &Lab, disk: &Disk, options: &[&str], script: &str) -> Command {
    let mut command = prefetchd();
    command.current_dir("/").args(["try", "--exact", "--json"]).args(options);
    command.arg("--socket").arg(lab.path("socket")).arg("--").arg(disk.root.join("sh"));
    command.args(["-c", script]);
    // Where the daemon sees it, as a service would. A trial that is killed leaves its own cgroup there.
    lab.cgroup.admit(&mut command);
    command
}

/// Copies the shell to `disk`, and keeps what it loads from the machine's own disk cached.
pub fn install_shell(disk: &Disk) -> Vec<Pinned> {
    fs::copy("/bin/sh", disk.root.join("sh")).unwrap();
    let loaded = run(Command::new("ldd").arg("/bin/sh"));
    let loaded = loaded.split_whitespace().filter(|word| word.starts_with('/'));
    loaded.chain(["/etc/ld.so.cache"]).map(Pinned::new).collect()
}

fn setting(disk: &Disk) -> PathBuf {
    format!("/sys/block/{}/queue/read_ahead_kb", disk.name()).into()
}

#[test]
fn only_the_touched_pages_are_read_and_later_launches_add_only_what_they_lack() {
    for kind in FILESYSTEMS {
        let lab = Lab::new();
        let (disk, daemon) = (Disk::new(&lab, "disk", kind), lab.daemon());
        let (app, file) = (Subject::install(&lab, disk.root.join("app")), disk.file("data"));
        let (_shell, orders) = (install_shell(&disk), disk.root.join("orders"));
        fs::write(&orders, touching(&file).bytes()).unwrap();
        let former = fs::read(setting(&disk)).unwrap();

        let script = format!("{} <{}", app.path.display(), orders.display());
        let output = lab.path("exact.json");
        let options = ["--import", "--output", output.to_str().unwrap()];
        let report = run(&mut trial(&lab, &disk, &options, &script));
        assert_eq!(fs::read(setting(&disk)).unwrap(), former);
        assert_eq!(daemon.figure("prefetched_bytes"), 0, "{kind}: it read for the trial");
        assert_eq!(daemon.status()["paused"], false);
        assert!(report.contains("\"inexact\": {"), "{report}");
        assert!(fs::read_to_string(output).unwrap().contains("\"exact\":true"), "{kind}: {report}");

        let prefetched = |orders: Orders| {
            evict(&file);
            disk.await_idle();
            let launch = app.hold(&daemon);
            ALL.step_by(STRIDE).for_each(|page| assert_cached(&file, page..page + RUN));
            let count = cached(&file, ALL);
            launch.finish(orders);
            daemon.settle();
            count
        };
        assert_eq!(prefetched(touching(&file)), TOUCHED, "{kind}");

        // Unaided, the kernel reads around each page, and each fault maps sixteen.
        run(&mut daemon.client("pause"));
        for _ in 0..2 {
            evict(&file);
            app.run(touching(&file));
        }
        run(&mut daemon.client("resume"));
        let new = STRIDE / 2..STRIDE / 2 + 1;
        let more = || touching(&file).with("read", &file).pages(new.clone());
        assert_eq!(prefetched(more()), TOUCHED, "{kind}");
        prefetched(more());
        evict(&file);
        let _launch = app.hold(&daemon);
        assert_cached(&file, new.clone());
    }
}

#[test]
fn read_ahead_is_restored_when_the_trial_is_killed() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (_shell, former) = (install_shell(&disk), fs::read(setting(&disk)).unwrap());
    let script = format!("read kib <{}; while [ $kib = 0 ]; do :; done", setting(&disk).display());
    let mut trial = trial(&lab, &disk, &["--until=exit"], &script);
    let mut trial = trial.stderr(Stdio::null()).spawn().unwrap();
    eventually("read-ahead is off", || fs::read(setting(&disk)).unwrap() == b"0\n");
    trial.kill().unwrap();
    trial.wait().unwrap();
    eventually("it is restored", || fs::read(setting(&disk)).unwrap() == former);
    drop(Cgroup(lab.cgroup.0.join(format!("prefetchd-{}", trial.id()))));
}
