//! Streams through large files, and working sets.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::lab::*;

const MIB: usize = 256;

/// No other part of the daemon reads ahead on a fast device.
fn start(lab: &Lab, disk: &Disk, settings: &str) -> Daemon {
    Daemon::start(
        lab,
        &format!("{NO_ANTICIPATION}[devices]\n{} = \"fast\"\n{settings}", disk.name()),
    )
}

fn cold_files<const N: usize>(disk: &Disk, names: [&str; N], mib: usize) -> [PathBuf; N] {
    let files = names.map(|name| write_pages(disk.root.join(name), mib * MIB));
    files.iter().for_each(evict);
    disk.await_idle();
    files
}

/// A mebibyte at a time, and no faster than the daemon, as a reader that has work to do. Returns
/// how many bytes the machine had reclaimed before the reader came to them.
fn stream(
    launch: &mut Launch,
    daemon: &Daemon,
    order: &str,
    file: &Path,
    mib: Range<usize>,
) -> u64 {
    let mut lost_pages = 0;
    for pages in mib.map(|at| at * MIB..(at + 1) * MIB) {
        lost_pages += reclaimed(file, &pages);
        launch.tell(Orders::default().with(order, file).pages(pages));
        daemon.settle();
    }
    (lost_pages * PAGE_BYTES) as u64
}

fn cached_mib(file: &Path, mib: Range<usize>) -> usize {
    cached(file, mib.start * MIB..mib.end * MIB).div_ceil(MIB)
}

#[test]
fn a_window_stays_ahead_of_a_reader_and_the_counts_add_up() {
    for order in ["read", "map"] {
        let lab = Lab::new();
        let disk = lab.disk();
        let (daemon, [file]) = (start(&lab, &disk, ""), cold_files(&disk, ["weights"], 96));
        let mut launch = lab.subject("app").hold(&daemon);
        let mut lost = stream(&mut launch, &daemon, order, &file, 0..24);
        assert_eq!(cached_mib(&file, 24..32), 8, "{order}");
        assert_eq!(cached_mib(&file, 88..96), 0, "{order}");

        lost += stream(&mut launch, &daemon, order, &file, 24..96);
        let streamed = daemon.figure("streamed_bytes");
        assert!((80 << 20..=96 << 20).contains(&streamed), "{order}: {streamed}");
        let used = daemon.figure("streamed_used_bytes");
        assert!((streamed - lost..=streamed).contains(&used), "{used} of {streamed}, {lost} lost");
        assert_eq!(daemon.explain("app")["recent_launches"][0]["streamed_bytes"], streamed);
    }
}

#[test]
fn a_stream_goes_on_to_the_next_shard_and_to_the_file_that_followed_before() {
    let lab = Lab::new();
    let disk = lab.disk();
    // The launch ends at once, so no profile has these files.
    let daemon = start(&lab, &disk, "[learn]\nquiet = \"0s\"\n");
    let files = cold_files(&disk, ["part-09.bin", "part-10.bin", "zebra", "aardvark"], 24);
    let app = lab.subject("app");
    for has_learned in [false, true] {
        let mut launch = app.hold(&daemon);
        stream(&mut launch, &daemon, "read", &files[0], 0..24);
        assert_eq!(cached_mib(&files[1], 0..8), 8);
        stream(&mut launch, &daemon, "read", &files[1], 0..24);
        assert_eq!(cached_mib(&files[2], 0..8), if has_learned { 8 } else { 0 });
        stream(&mut launch, &daemon, "read", &files[2], 0..24);
        assert_eq!(cached_mib(&files[3], 0..24), 0);
        launch.finish(Orders::default());
        files.iter().for_each(evict);
    }
}

#[test]
fn a_limit_that_is_set_holds_for_a_stream_and_streams_can_be_turned_off() {
    let cases = [
        ("[prefetch]\nmax_per_launch = \"6 MiB\"", 1..=6 << 20),
        ("[services]\nstreams = false", 0..=0),
    ];
    for (settings, expected) in cases {
        let lab = Lab::new();
        let disk = lab.disk();
        let (daemon, [file]) = (start(&lab, &disk, settings), cold_files(&disk, ["weights"], 48));
        stream(&mut lab.subject("app").hold(&daemon), &daemon, "read", &file, 0..48);
        let streamed = daemon.figure("streamed_bytes");
        assert!(expected.contains(&streamed), "{settings}: {streamed}");
    }
}

#[test]
fn a_reader_that_manages_the_cache_itself_is_left_alone() {
    for order in ["direct", "advise", "drop"] {
        let lab = Lab::new();
        let disk = lab.disk();
        let (daemon, [file]) = (start(&lab, &disk, ""), cold_files(&disk, ["weights"], 32));
        let mut launch = lab.subject("app").hold(&daemon);
        stream(&mut launch, &daemon, order, &file, 0..32);
        assert_eq!(daemon.figure("streamed_bytes"), 0, "{order}");
    }
}

/// Single pages in each mebibyte of `mib`, of a file that is open for writing. `seed` picks them.
fn look_ups(file: &Path, mib: Range<usize>, seed: usize) -> Orders {
    let pages =
        (0..4).flat_map(|turn| mib.clone().rev().map(move |at| at * MIB + 60 * turn + seed));
    pages.fold(Orders::default(), |orders, page| orders.with("update", file).pages(page..page + 1))
}

#[test]
fn a_working_set_comes_back_after_a_restart_although_its_file_has_changed() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, [file]) = (start(&lab, &disk, ""), cold_files(&disk, ["table"], 64));
    let app = lab.subject("server");
    app.run(look_ups(&file, 16..32, 0));
    daemon.settle();
    let known = daemon.explain("server");
    assert_eq!(known["services"][0]["working_set"][0]["planned_bytes"], 16 << 20);
    assert!(!daemon.files_of("server").contains(&file.display().to_string()));
    daemon.stop();

    let daemon = start(&lab, &disk, "");
    write_pages(file.clone(), 80 * MIB);
    evict(&file);
    disk.await_idle();
    let _launch = app.hold(&daemon);
    assert_cached(&file, 16 * MIB..32 * MIB);
    assert_eq!(cached_mib(&file, 0..16) + cached_mib(&file, 32..80), 0);
    daemon.settle();
    assert_eq!(daemon.figure("restored_bytes"), 16 << 20);
}

#[test]
fn what_stays_cached_joins_a_working_set() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, [file]) = (start(&lab, &disk, ""), cold_files(&disk, ["table"], 64));
    let mut launch = lab.subject("server").hold(&daemon);
    launch.tell(look_ups(&file, 16..32, 0));
    let planned_mib = || {
        let bytes = &daemon.explain("server")["services"][0]["working_set"][0]["planned_bytes"];
        bytes.as_u64().unwrap() >> 20
    };
    assert_eq!(planned_mib(), 16);

    // Over and over, since some machines reclaim idle pages. The look comes after a minute.
    let (whole, mut buffer) = (File::open(&file).unwrap(), vec![0; 40 << 20]);
    posix_fadvise(&whole, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM).unwrap();
    let mut keep_cached = || whole.read_exact_at(&mut buffer, 24 << 20).unwrap();
    for _ in 0..55 {
        keep_cached();
        std::thread::sleep(Duration::from_secs(1));
    }
    eventually("the working set has grown", || {
        keep_cached();
        planned_mib() >= 40
    });
}

#[test]
fn a_working_set_is_exported_and_imported_and_can_be_forgotten_or_turned_off() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, [file]) = (start(&lab, &disk, ""), cold_files(&disk, ["table"], 64));
    let (app, exported) = (lab.subject("server"), lab.path("profiles.json"));
    app.run(look_ups(&file, 16..32, 0));
    daemon.settle();
    fs::write(&exported, run(daemon.client("export").arg("--include-home"))).unwrap();
    let restored_mib = || {
        evict(&file);
        disk.await_idle();
        app.hold(&daemon).finish(Orders::default());
        cached_mib(&file, 0..64)
    };
    daemon.ask("forget", "server");
    assert_eq!(restored_mib(), 0);
    daemon.ask("import", &exported);
    assert_eq!(restored_mib(), 16);
    daemon.reload(&format!("{NO_ANTICIPATION}[services]\nworking_sets = false\n"));
    assert_eq!(restored_mib(), 0);
}

#[test]
fn a_file_that_grows_at_its_end_keeps_its_ranges() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.wakeful_daemon(), lab.subject("app"));
    let file = disk.file("log");
    for tenths in 10..15 {
        write_pages(file.clone(), FILE_PAGES * tenths / 10);
        evict(&file);
        disk.await_idle();
        let launch = app.hold(&daemon);
        if tenths > 10 {
            assert_cached(&file, USED);
        }
        launch.finish(Orders::reading([&file]));
        daemon.settle();
    }
}
