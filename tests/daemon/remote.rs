//! FUSE, which stands for every filesystem that has a server.

use std::sync::atomic::Ordering::SeqCst;

use crate::lab::fuse::Fuse;
use crate::lab::*;

const OPTED_IN: &str = "[include]\nfilesystems = [\"fuse*\"]\n[anticipate]\nenabled = false\n";

#[test]
fn it_is_left_alone_until_it_is_opted_in() {
    let lab = Lab::new();
    let (fuse, daemon, app) = (Fuse::mount(&lab), lab.daemon(), lab.subject("app"));
    let relaunch = || {
        app.run(Orders::reading([&fuse.file]));
        daemon.settle();
        evict(&fuse.file);
        app.hold(&daemon)
    };
    drop(relaunch());
    assert_eq!(fuse.controls.opens.load(SeqCst), 2, "the program's open, and the eviction's");
    assert_cold(&fuse.file);

    daemon.reload(OPTED_IN);
    let _launch = relaunch();
    assert_prefetched(&fuse.file);
}

#[test]
fn names_that_a_launch_only_looks_up_are_looked_up_for_it() {
    let lab = Lab::new();
    let (fuse, app) = (Fuse::mount(&lab), lab.subject("app"));
    let daemon = Daemon::start(&lab, &format!("{OPTED_IN}[learn]\nalways_awake = true\n"));
    app.run(Orders::reading([&fuse.file]).with("stat", &fuse.other_name));
    daemon.settle();

    evict(&fuse.file);
    let before = fuse.controls.lookups.load(SeqCst);
    let _launch = app.hold(&daemon);
    assert!(fuse.controls.lookups.load(SeqCst) > before);
}

#[test]
fn a_frozen_server_stalls_neither_other_prefetches_nor_shutdown() {
    let lab = Lab::new();
    let (disk, fuse, app) = (lab.disk(), Fuse::mount(&lab), lab.subject("app"));
    let (daemon, local) = (Daemon::start(&lab, OPTED_IN), disk.file("data"));
    app.run(Orders::reading([&fuse.file, &local]));
    daemon.settle();

    fuse.controls.is_frozen.store(true, SeqCst);
    let mut launches = Vec::new();
    for _ in 0..2 {
        evict(&local);
        launches.push(app.start());
        assert_prefetched(&local);
        eventually("the daemon waits for the server", || fuse.controls.opens.load(SeqCst) == 2);
    }
    eventually("it says so", || daemon.holds_back_for("does not answer"));
    daemon.stop();
}

#[test]
fn one_that_does_not_cache_is_backed_off() {
    let lab = Lab::new();
    let (fuse, daemon, app) =
        (Fuse::mount(&lab), Daemon::start(&lab, OPTED_IN), lab.subject("app"));
    fuse.controls.forgets.store(true, SeqCst);
    for _ in 0..3 {
        evict(&fuse.file);
        app.hold(&daemon).finish(Orders::reading([&fuse.file]));
    }

    evict(&fuse.file);
    let opens = fuse.controls.opens.load(SeqCst);
    let _launch = app.hold(&daemon);
    assert!(daemon.holds_back_for("does not keep"));
    assert_eq!(fuse.controls.opens.load(SeqCst), opens);
}

#[test]
fn a_share_that_several_jobs_want_at_once_is_not_said_to_be_silent_nor_a_warm_launch_cold() {
    let lab = Lab::new();
    let (fuse, daemon) = (Fuse::mount(&lab), Daemon::start(&lab, OPTED_IN));
    let apps = ["one", "two", "three"].map(|name| lab.subject(name));
    let _pinned = Pinned::new(&fuse.file);
    for app in apps.iter().cycle().take(9) {
        app.hold(&daemon).finish(Orders::reading([&fuse.file]));
    }
    daemon.settle();

    let mut launches = Vec::new();
    daemon.while_stopped(|| launches.extend(apps.iter().map(Subject::start)));
    daemon.settle();
    assert!(!daemon.holds_back_for("does not answer"));
    assert!(!daemon.status()["tracing_because"].to_string().contains("cold"));
}
