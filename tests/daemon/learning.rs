//! All of a launch is learned, on each filesystem.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2};

use crate::lab::*;

const HUGE_PAGES: usize = 512;

/// Written in pieces for which the kernel takes its largest folios.
fn large_file(disk: &Disk, name: &str, pages: usize) -> std::path::PathBuf {
    let path = disk.root.join(name);
    let mut file = File::options().create_new(true).write(true).mode(0o644).open(&path).unwrap();
    let piece = vec![1; HUGE_PAGES * PAGE_BYTES];
    (0..pages / HUGE_PAGES).for_each(|_| file.write_all(&piece).unwrap());
    path
}

#[test]
fn a_file_that_is_mapped_in_full_is_learned_in_full_however_it_came_into_the_cache() {
    const PAGES: usize = 16 * HUGE_PAGES;
    for kind in FILESYSTEMS {
        let lab = Lab::new();
        let (disk, daemon) = (Disk::new(&lab, "disk", kind), lab.daemon());
        for how in ["written", "read", "cold"] {
            let (file, app) = (large_file(&disk, how, PAGES), lab.subject(how));
            if how != "written" {
                evict(&file);
            }
            if how == "read" {
                fs::read(&file).unwrap();
            }
            app.run(Orders::default().with("map", &file).pages(0..PAGES));
            daemon.settle();

            evict(&file);
            let _launch = app.hold(&daemon);
            println!("{kind}, {how}");
            assert_cached(&file, 0..PAGES);
        }
    }
}

#[test]
fn what_a_warm_launch_maps_before_the_hooks_are_attached_is_learned_too() {
    const PAGES: usize = 16 * HUGE_PAGES;
    for kind in FILESYSTEMS {
        let lab = Lab::new();
        let (disk, daemon, app) = (Disk::new(&lab, "disk", kind), lab.daemon(), lab.subject("app"));
        let file = large_file(&disk, "library", PAGES);
        let small = write_pages(disk.root.join("small"), 16);
        let mut launch = None;
        daemon.while_stopped(|| {
            let orders = Orders::default().with("map", &small).pages(0..16);
            let orders = orders.with("map", &file).pages(PAGES / 2..PAGES);
            launch.insert(app.start()).tell(orders);
        });
        // Without the libraries, the daemon knows of only the program.
        eventually("its page tables have been read", || daemon.figure("files") > 2);
        launch.unwrap().finish(Orders::default());
        daemon.settle();

        [&file, &small].into_iter().for_each(evict);
        let _launch = app.hold(&daemon);
        assert_cached(&small, 0..16);
        assert_cached(&file, PAGES / 2..PAGES);
        assert_eq!(cached(&file, 0..PAGES / 4), 0, "{kind}");
    }
}

#[test]
fn a_file_in_large_folios_that_is_used_here_and_there_is_not_read_whole() {
    const PAGES: usize = 32 * HUGE_PAGES;
    for kind in FILESYSTEMS {
        let lab = Lab::new();
        let (disk, daemon, app) = (Disk::new(&lab, "disk", kind), lab.daemon(), lab.subject("app"));
        let file = large_file(&disk, "sparse", PAGES);
        let used = || (100..PAGES).step_by(4 * HUGE_PAGES).map(|page| page..page + 1);
        app.run(used().fold(Orders::default(), |it, page| it.with("map", &file).pages(page)));
        daemon.settle();

        evict(&file);
        let _launch = app.hold(&daemon);
        used().for_each(|page| assert_cached(&file, page));
        assert!(cached(&file, 0..PAGES) < PAGES / 16, "{kind}");
    }
}

#[test]
fn a_replaced_file_keeps_its_pages_however_seldom_stray_pages_come_back() {
    for kind in FILESYSTEMS {
        let lab = Lab::new();
        let disk = Disk::new(&lab, "disk", kind);
        let (daemon, app) = (lab.wakeful_daemon(), lab.subject("app"));
        let [file, strayed_in] = ["data", "strayed-in"].map(|name| disk.file(name));
        for stray in (0..10).map(|round| 128 * round..128 * round + 16) {
            app.run(Orders::reading([&file]).with("read", &strayed_in).pages(stray));
        }
        fs::rename(write_pages(disk.root.join("new"), FILE_PAGES + 1), &file).unwrap();
        for _ in 0..3 {
            daemon.settle();
            evict(&file);
            let launch = app.hold(&daemon);
            assert_prefetched(&file);
            launch.finish(Orders::reading([&file]));
        }
    }
}

#[test]
fn a_launch_that_pauses_keeps_its_second_half() {
    let lab = Lab::new();
    let daemon = Daemon::start(&lab, &format!("{NO_ANTICIPATION}[learn]\nquiet = \"3s\"\n"));
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let [early, late] = ["early", "late"].map(|name| disk.file(name));
    let mut launch = app.start();
    launch.tell(Orders::reading([&early]));
    eventually("the launch has gone quiet", || daemon.figure("programs") == 1);
    launch.finish(Orders::reading([&late]));
    daemon.settle();

    disk.make_cold();
    let _launch = app.hold(&daemon);
    [early, late].into_iter().for_each(assert_prefetched);
}

#[test]
fn launches_that_are_killed_early_unlearn_nothing() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.wakeful_daemon(), lab.subject("app"));
    let [early, late] = ["early", "late"].map(|name| disk.file(name));
    app.run(Orders::reading([&early, &late]));
    for _ in 0..6 {
        app.start().tell(Orders::reading([&early]));
    }
    daemon.settle();

    disk.make_cold();
    let _launch = app.hold(&daemon);
    [early, late].into_iter().for_each(assert_prefetched);
}

#[test]
fn a_walk_of_thirty_thousand_names_is_kept_whole_in_little_memory() {
    let lab = Lab::new();
    let daemon =
        Daemon::start(&lab, &format!("{NO_ANTICIPATION}[learn]\nring_size = \"16 MiB\"\n"));
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let create = |number: usize| {
        let path = lab.directory(format!("disk/{}", number / 100)).join(number.to_string());
        File::create(&path).map(|_| path).unwrap()
    };
    let names: Vec<_> = (0..30_000).map(create).collect();
    app.run(names.iter().fold(Orders::default(), |orders, name| orders.with("stat", name)));
    daemon.settle();
    let profile = &daemon.explain("app")["profiles"][0];
    assert!(profile["lookups"].as_u64() >= Some(30_000) && profile["cut_short_by"].is_null());
    assert!(daemon.figure("learned_bytes") < 2 << 20);

    disk.make_cold();
    let _launch = app.hold(&daemon);
    let cached_only = ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
    let how = OpenHow::new().flags(OFlag::O_PATH).resolve(cached_only);
    assert_eq!(names.iter().filter(|&name| openat2(AT_FDCWD, name, how).is_err()).count(), 0);
}

#[test]
fn explain_names_the_limit_that_cut_a_launch_short() {
    let lab = Lab::new();
    let daemon = Daemon::start(&lab, &format!("{ALWAYS_AWAKE}ring_size = \"64 KiB\"\n"));
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let mut launch = app.start();
    daemon.while_stopped(|| launch.tell(Orders::glancing_at(&disk.small_files("many", 2000))));
    daemon.settle();
    launch.finish(Orders::default());
    assert!(daemon.ask("explain", "app").contains("ring_size"));
}
