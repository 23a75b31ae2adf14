//! How pages are asked for: in few requests, and into folios as large as a program's own.

use std::process::Command;

use crate::lab::*;

/// As systemd's filter, or a container's, would.
fn refuse_io_uring(command: &mut Command) -> &mut Command {
    refuse_call(command, libc::SYS_io_uring_setup, None, nix::errno::Errno::ENOSYS)
}

/// The requests in which 200 small neighbours are read, which are used in another order.
fn requests_for_small_files(prepare: impl Fn(&mut Command) -> &mut Command) -> u64 {
    let lab = Lab::new();
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let daemon = Daemon::spawn(&lab, prepare(&mut Daemon::command(&lab, ALWAYS_AWAKE)));
    let mut files = disk.small_files("small", 200);
    // One by one, so that they lie in this order.
    files.iter().for_each(evict);
    files.reverse();
    app.run(Orders::glancing_at(&files));
    daemon.settle();

    files.iter().for_each(evict);
    disk.await_idle();
    let before = disk.reads();
    let _launch = app.hold(&daemon);
    files.iter().for_each(|file| assert_cached(file, 0..1));
    disk.reads() - before
}

#[test]
fn small_files_that_are_neighbours_on_the_disk_share_requests() {
    let requests = requests_for_small_files(|command| command);
    assert!(requests <= 50, "{requests} requests; this test needs io_uring and Linux 6.12");
    assert!(!run(prefetchd().arg("check")).contains("io_uring"));
}

#[test]
fn where_io_uring_is_refused_all_is_read_by_advice_and_check_says_so() {
    assert!(requests_for_small_files(refuse_io_uring) > 100);
    assert!(run(refuse_io_uring(prefetchd().arg("check"))).contains("io_uring is refused"));
}

#[test]
fn a_long_mapped_range_stays_in_its_profile() {
    const PAGES: usize = 8192;
    let lab = Lab::new();
    let disk = Disk::new(&lab, "disk", "xfs");
    let daemon = Daemon::start(&lab, NO_ANTICIPATION);
    let app = Subject::install(&lab, disk.root.join("app"));
    let file = write_pages(disk.root.join("data"), PAGES);
    for round in 0..6 {
        evict(&file);
        disk.await_idle();
        let mut launch = app.hold(&daemon);
        if round > 1 {
            assert_cached(&file, 0..PAGES);
        }
        launch.tell(Orders::default().with("map", &file).pages(0..PAGES));
        launch.finish(Orders::default());
        daemon.settle();
    }
}
