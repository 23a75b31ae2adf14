//! Local filesystems, and the ways in which one path can mean several files.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use crate::lab::*;

#[test]
fn xfs_is_prefetched() {
    let lab = Lab::new();
    let disk = Disk::new(&lab, "disk", "xfs");
    let (daemon, app, file) = lab.taught(&disk);
    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(file);
}

#[test]
fn btrfs_subvolumes_with_equal_inode_numbers_are_told_apart() {
    let lab = Lab::new();
    let (disk, daemon, app) = (Disk::new(&lab, "disk", "btrfs"), lab.daemon(), lab.subject("app"));
    let [one, other] = ["one", "other"].map(|name| {
        run(Command::new("btrfs").args(["subvolume", "create"]).arg(disk.root.join(name)));
        disk.file(format!("{name}/data"))
    });
    assert_eq!(one.metadata().unwrap().ino(), other.metadata().unwrap().ino());
    app.run(Orders::reading([&one]).with("read", &other).pages(OTHER));
    daemon.settle();

    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(one);
    assert_cached(&other, OTHER);
    assert_eq!(cached(&other, USED), 0);
}

#[test]
fn both_layers_of_an_overlay_are_prefetched() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let [lower, upper] = ["lower/read", "upper/mapped"].map(|name| disk.file(name));
    let work = lab.directory("disk/work");
    let (below, above) = (lower.parent().unwrap().display(), upper.parent().unwrap().display());
    let layers = format!("lowerdir={below},upperdir={above},workdir={}", work.display());
    let mount = || Mounted::new(&["-t", "overlay", "-o", &layers], "none", lab.directory("merged"));
    let merged = mount();
    app.run(
        Orders::reading([merged.0.join("read")]).with("map", merged.0.join("mapped")).pages(USED),
    );
    daemon.settle();

    drop(merged);
    disk.make_cold();
    let _merged = mount();
    let _launch = app.hold(&daemon);
    assert_prefetched(&lower);
    assert_prefetched(&upper);
}

#[test]
fn squashfs_is_prefetched() {
    let lab = Lab::new();
    write_pages(lab.path("source/data"), FILE_PAGES);
    let image = lab.path("snap.img");
    run(Command::new("mksquashfs").args([&lab.path("source"), &image]).arg("-quiet"));
    let disk = Disk::of_image(image, lab.directory("snap"), "squashfs");
    let (daemon, app, file) = (lab.daemon(), lab.subject("app"), disk.root.join("data"));
    app.run(Orders::reading([&file]));
    daemon.settle();

    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(file);
}

#[test]
fn the_part_of_a_squashfs_image_that_a_launch_needs_is_swept() {
    let lab = Lab::new();
    let (host, image) = (lab.disk(), lab.path("disk/snap.img"));
    write_pages(lab.path("source/data"), 4 * FILE_PAGES);
    let uncompressed = ["-quiet", "-noD", "-noF"];
    run(Command::new("mksquashfs").args([&lab.path("source"), &image]).args(uncompressed));
    let disk = Disk::of_image(image.clone(), lab.directory("snap"), "squashfs");
    let (daemon, app, file) = (lab.daemon(), lab.subject("app"), disk.root.join("data"));
    let prefetched_by_a_cold_launch = || {
        evict(&image);
        disk.make_cold();
        host.await_idle();
        let before = daemon.figure("prefetched_bytes");
        app.hold(&daemon).finish(Orders::reading([&file]));
        daemon.settle();
        (daemon.figure("prefetched_bytes") - before) as usize / PAGE_BYTES
    };
    let [_, unswept, swept] = [(); 3].map(|()| prefetched_by_a_cold_launch());
    assert!(swept >= unswept + USED.len(), "{unswept} pages, then {swept}");
    assert_eq!(cached(&image, 3 * FILE_PAGES..7 * FILE_PAGES / 2), 0);
}

#[test]
fn programs_are_served_from_opt_a_store_and_a_home_through_bind_mounts() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let places = ["opt/app", "nix/store/0123-app", "home/someone/.local"];
    let files = places.map(|place| disk.file(format!("{place}/data")));
    let bind = |place| Mounted::new(&["--bind"], disk.root.join(place), lab.directory(place));
    for place in places {
        let view = bind(place);
        Subject::install(&lab, view.0.join("app")).run(Orders::reading([view.0.join("data")]));
        daemon.settle();
    }

    disk.make_cold();
    for (place, file) in places.into_iter().zip(files) {
        assert_cold(&file);
        let view = bind(place);
        let _launch = Subject::at(&lab, view.0.join("app")).hold(&daemon);
        assert_prefetched(file);
    }
}

#[test]
fn one_path_in_two_mount_namespaces_is_two_files() {
    let lab = Lab::new();
    let (daemon, starter, point) = (lab.daemon(), lab.subject("starter"), lab.directory("app"));
    let decoy = write_pages(point.join("data"), FILE_PAGES);
    let images = [("one", USED, FILE_PAGES + 1), ("other", OTHER, FILE_PAGES + 2)];
    let images = images.map(|(name, pages, size)| {
        let disk = Disk::new(&lab, name, "ext4");
        write_pages(disk.root.join("data"), size);
        let app = Subject::install(&lab, disk.root.join("app")).path;
        File::options().append(true).open(app).unwrap().write_all(name.as_bytes()).unwrap();
        disk.unmount();
        (disk, pages)
    });
    let enter = |disk: &Disk| {
        let mut launch = starter.start();
        let mount = Orders::default().with("mount", &disk.device).word(&point);
        launch.tell(mount.with("run", point.join("app")));
        daemon.settle();
        launch
    };
    for (disk, pages) in &images {
        enter(disk).finish(Orders::default().with("read", &decoy).pages(pages.clone()));
    }

    evict(&decoy);
    for (disk, pages) in &images {
        let launch = enter(disk);
        let inside = format!("/proc/{}/root{}", launch.pid(), decoy.display());
        assert_cached(&inside, pages.clone());
        assert_eq!(cached(&inside, 0..FILE_PAGES), pages.len());
        launch.finish(Orders::default());
    }
    assert_cold(decoy);
}

/// Holds a lease until it is dropped.
struct Lease(File);

impl Lease {
    fn take(path: &Path, kind: i32) -> Self {
        const F_SETSIG: i32 = 10;
        let lease = Self(File::open(path).unwrap());
        // A break is then signalled by SIGURG, which is ignored.
        assert_eq!(lease.control(F_SETSIG, libc::SIGURG), 0);
        assert_eq!(lease.control(libc::F_SETLEASE, kind), 0);
        lease
    }

    fn control(&self, order: i32, value: i32) -> i32 {
        // SAFETY: the orders for leases take integers only.
        unsafe { libc::fcntl(self.0.as_raw_fd(), order, value) }
    }
}

#[test]
fn a_lease_is_not_broken() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let [leased, free] = ["leased", "free"].map(|name| disk.file(name));
    app.run(Orders::reading([&leased, &free]));
    daemon.settle();
    disk.make_cold();
    let lease = Lease::take(&leased, libc::F_WRLCK);

    let _launch = app.hold(&daemon);
    assert_prefetched(free);
    assert_eq!(lease.control(libc::F_GETLEASE, 0), libc::F_WRLCK);
}

#[test]
fn the_list_of_locks_is_read_again_for_a_write_lease_but_not_for_a_read_lease() {
    let lab = Lab::new();
    std::fs::write(lab.path("locks"), "").unwrap();
    let _mock = Mounted::new(&["--bind"], lab.path("locks"), "/proc/locks");
    let disk = lab.disk();
    let (daemon, app, file) = lab.taught(&disk);
    // Only a daemon that reads the list again hears of this one.
    let inode = file.metadata().unwrap().ino();
    std::fs::write(lab.path("locks"), format!("1: LEASE ACTIVE WRITE 1 07:00:{inode} 0 EOF\n"))
        .unwrap();
    let other = disk.file("other");

    for (kind, check) in [(libc::F_RDLCK, assert_prefetched as fn(_)), (libc::F_WRLCK, assert_cold)]
    {
        disk.make_cold();
        let _lease = Lease::take(&other, kind);
        let launch = app.hold(&daemon);
        check(&file);
        launch.finish(Orders::reading([&file]));
        daemon.settle();
    }
}
