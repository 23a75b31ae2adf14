//! What the daemon says of its work and its health is true.

use std::fs;
use std::process::Command;

use crate::lab::fuse::Fuse;
use crate::lab::*;

const USED_BYTES: u64 = (USED.end - USED.start) as u64 * PAGE_BYTES as u64;

fn latest_outcome(daemon: &Daemon) -> String {
    daemon.explain("app")["recent_launches"][0]["outcome"].as_str().unwrap().to_owned()
}

#[test]
fn pages_that_are_evicted_before_their_use_were_not_used() {
    for kind in ["ext4", "xfs", "btrfs"] {
        let lab = Lab::new();
        let disk = Disk::new(&lab, "disk", kind);
        let (daemon, app, file) = lab.taught(&disk);
        let _pinned = Pinned::new(&app.path);
        evict(&file);
        let launch = app.hold(&daemon);
        assert_prefetched(&file);
        evict(&file);
        launch.finish(Orders::reading([&file]));
        let figures = ["used_bytes", "wasted_bytes"].map(|name| daemon.figure(name));
        assert_eq!(figures, [0, USED_BYTES], "{kind}");
        assert!(daemon.status()["wait_saved_seconds_estimate"].as_f64() < Some(0.1));
    }
}

#[test]
fn the_used_pages_of_a_fuse_file_were_not_wasted() {
    let lab = Lab::new();
    let settings = format!("{NO_ANTICIPATION}[include]\nfilesystems = [\"fuse*\"]\n");
    let (fuse, daemon, app) =
        (Fuse::mount(&lab), Daemon::start(&lab, &settings), lab.subject("app"));
    let _pinned = Pinned::new(&app.path);
    app.run(Orders::reading([&fuse.file]));
    for _ in 0..5 {
        daemon.settle();
        evict(&fuse.file);
        // The program may be through before the job has reported.
        let launch = app.start();
        assert_cached(&fuse.file, USED);
        eventually("it is traced", || {
            daemon.status()["tracing_because"].to_string().contains("cold")
        });
        launch.finish(Orders::reading([&fuse.file]));
    }
    daemon.settle();
    assert_eq!(["used_bytes", "wasted_bytes"].map(|it| daemon.figure(it)), [5 * USED_BYTES, 0]);
}

#[test]
fn a_launch_that_read_from_the_disk_was_not_already_cached() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, app, file) = lab.taught(&disk);
    let _pinned = [&file, &app.path].map(Pinned::new);
    app.hold(&daemon).finish(Orders::reading([&file]));
    assert_eq!(latest_outcome(&daemon), "already cached");

    let novel = disk.file("novel");
    evict(&novel);
    app.hold(&daemon).finish(Orders::reading([&file, &novel]));
    daemon.settle();
    assert!(latest_outcome(&daemon).ends_with("unforeseen"), "{}", latest_outcome(&daemon));
}

#[test]
fn its_own_reads_through_a_loop_device_are_not_others_load() {
    let lab = Lab::new();
    let disk = lab.disk();
    let inner = (0..16).map(|number| write_pages(lab.path(format!("source/{number}")), FILE_PAGES));
    let names: Vec<_> = inner.map(|path| path.file_name().unwrap().to_owned()).collect();
    let image = disk.root.join("snap.img");
    let uncompressed = ["-quiet", "-noD", "-noF", "-no-duplicates"];
    run(Command::new("mksquashfs").args([&lab.path("source"), &image]).args(uncompressed));
    let snap = Disk::of_image(image.clone(), lab.directory("snap"), "squashfs");
    let settings = format!("{NO_ANTICIPATION}[devices]\n{} = \"spinning\"\n", disk.name());
    let (daemon, app) = (Daemon::start(&lab, &settings), lab.subject("app"));
    let mut files: Vec<_> = names.iter().map(|name| snap.root.join(name)).collect();
    files.push(disk.file("outer"));
    app.run(Orders::reading(&files));
    daemon.settle();

    files.iter().chain([&image]).for_each(evict);
    // The program itself lies on the machine's own disk, which others do load.
    let own_disks = [disk.name(), snap.name()];
    let load = || {
        let mut devices = daemon.status()["devices"].as_array().cloned().unwrap();
        devices.retain(|device| own_disks.iter().any(|name| device["name"] == *name));
        assert!(!devices.is_empty());
        devices.iter().map(|device| device["utilisation"].as_f64().unwrap()).fold(0.0, f64::max)
    };
    disk.await_idle();
    let _launch = app.hold(&daemon);
    files.iter().for_each(|file| assert_cached(file, USED));
    assert!(load() < 0.1);
    assert!(!own_disks.iter().any(|name| daemon.holds_back_for(&format!("{name} is busy"))));
}

#[test]
fn health_tells_while_the_state_cannot_be_saved() {
    let lab = Lab::new();
    let (disk, state) = (lab.disk(), Mounted::tmpfs(lab.directory("state")));
    let (daemon, app) =
        (Daemon::start(&lab, "[state]\nsave_interval = \"0s\"\n"), lab.subject("app"));
    assert_eq!(daemon.status()["healthy"], true);

    fs::write(state.0.join("filler"), vec![0; 2 << 20]).unwrap_err();
    app.run(Orders::reading([disk.file("data")]));
    eventually("it says so", || daemon.status()["healthy"] == false);
    assert!(run(&mut daemon.client("status")).contains("space"));
    assert!(daemon.ask("status", "--metrics").contains("\nprefetchd_healthy 0\n"));

    fs::remove_file(state.0.join("filler")).unwrap();
    app.run(Orders::reading([disk.file("other")]));
    eventually("it has recovered", || daemon.status()["healthy"] == true);
}

#[test]
fn health_tells_when_the_metadata_sweep_is_refused() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, app, file) = lab.taught(&disk);
    disk.make_cold();
    // A device node on a mount that allows none is refused, as by a unit's DevicePolicy.
    let _node = Mounted::new(&["--bind", "-o", "nodev"], &disk.device, &disk.device);
    let _launch = app.hold(&daemon);
    assert_prefetched(file);
    let problems = daemon.status()["problems"].to_string();
    assert!(problems.contains("sweep") && problems.contains(disk.name()), "{problems}");
}

#[test]
fn an_excluded_user_who_cannot_be_resolved_yet_stops_nothing() {
    let lab = Lab::new();
    let daemon = Daemon::start(&lab, "[exclude]\nusers = [\"not_resolvable_yet\"]\n");
    assert!(daemon.status()["problems"].to_string().contains("excluded user"));
    assert!(daemon.log().contains("cannot be looked up yet"));
}

#[test]
fn every_view_fits_eighty_columns_and_names_the_user() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let name = "a-program-whose-name-is-on-the-long-side";
    let app = lab.subject(name).as_user(NOBODY);
    let file = disk.file(format!("{0}/{0}/data", "long".repeat(10)));
    app.run(Orders::reading([&file]));
    daemon.settle();
    disk.make_cold();
    app.hold(&daemon).finish(Orders::reading([&file]));

    let view = |line: &[&str]| run(daemon.client(line[0]).args(&line[1..]).env("COLUMNS", "80"));
    let explanation = view(&["explain", name]);
    assert!(explanation.contains("nobody") && explanation.contains("…"), "{explanation}");
    for text in [view(&["status"]), view(&["top"]), explanation] {
        assert!(text.lines().all(|line| line.chars().count() <= 80), "{text}");
    }
}
