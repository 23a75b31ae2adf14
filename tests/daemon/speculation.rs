//! A cold launch that has no profile is run ahead of.

use std::path::PathBuf;

use crate::lab::*;

fn daemon_on(lab: &Lab, disk: &Disk, class: &str, settings: &str) -> Daemon {
    Daemon::start(
        lab,
        &format!("{NO_ANTICIPATION}[devices]\n{} = {class:?}\n{settings}", disk.name()),
    )
}

fn modules(disk: &Disk, directory: &str, pages: usize) -> Vec<PathBuf> {
    let path = |number| disk.root.join(format!("{directory}/{number}.pyc"));
    (0..20).map(|number| write_pages(path(number), pages)).collect()
}

#[test]
fn the_siblings_of_small_files_are_read_and_counted_apart_unless_that_is_off_or_useless() {
    let cases =
        [("limited", "", 20), ("fast", "", 2), ("limited", "[prefetch]\nspeculate = false", 2)];
    for (class, settings, expected) in cases {
        let lab = Lab::new();
        let (disk, app) = (lab.disk(), lab.subject("app"));
        let (modules, notes) = (modules(&disk, "package", 1), disk.root.join("package/notes.txt"));
        write_pages(notes.clone(), 1);
        disk.make_cold();
        disk.await_idle();
        let daemon = daemon_on(&lab, &disk, class, settings);
        let mut launch = app.start();
        launch.tell(Orders::glancing_at(&modules[..2]));
        daemon.settle();
        let count = || modules.iter().map(|file| cached(file, 0..1)).sum::<usize>();
        eventually("as many as expected are cached", || count() == expected);
        assert_eq!(cached(notes, 0..1), 0);

        launch.finish(Orders::glancing_at(&modules[2..4]));
        let names = ["speculated_bytes", "speculated_used_bytes", "prefetched_bytes"];
        let pages = names.map(|name| daemon.figure(name) as usize / PAGE_BYTES);
        assert_eq!(pages, [expected - 2, (expected - 2).min(2), 0], "{class} {settings}");
    }
}

#[test]
fn guesses_that_go_unused_end_the_guessing() {
    let lab = Lab::new();
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let packages: Vec<_> = (0..12).map(|number| modules(&disk, &number.to_string(), 64)).collect();
    disk.make_cold();
    disk.await_idle();
    let daemon = daemon_on(&lab, &disk, "limited", "");
    let mut launch = app.start();
    for package in &packages {
        launch.tell(Orders::glancing_at(&package[..2]));
        daemon.settle();
    }
    assert!((4 << 20..12 << 20).contains(&daemon.figure("speculated_bytes")));
}
