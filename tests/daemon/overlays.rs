//! Overlays as systems mount them: over their own layers, on servers, and with metadata apart.

use std::ffi::CString;
use std::fs::{self, File};
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use crate::lab::fuse::Fuse;
use crate::lab::*;

#[test]
fn the_disk_is_found_under_an_overlay_that_covers_its_own_layer() {
    for kind in FILESYSTEMS {
        let lab = Lab::new();
        let (disk, app) = (Disk::new(&lab, "disk", kind), lab.subject("app"));
        let (file, usr) = (disk.file("usr/data"), disk.root.join("usr"));
        evict(&file);
        let _sysext = Mounted::overlay(&[&lab.directory("extension"), &usr], "", &usr);
        let daemon = lab.daemon();
        app.run(Orders::reading([&file]));
        daemon.settle();

        evict(&file);
        let _launch = app.hold(&daemon);
        assert_prefetched(file);
        let devices = daemon.status()["devices"].to_string();
        assert!(devices.contains(disk.name()) && !devices.contains("overlay"), "{devices}");
    }
}

#[test]
fn an_overlay_with_a_layer_on_a_server_is_left_alone() {
    let lab = Lab::new();
    let (fuse, daemon, app) = (Fuse::mount(&lab), lab.daemon(), lab.subject("app"));
    let layers = [fuse.file.parent().unwrap(), &lab.directory("local")];
    let overlay = Mounted::overlay(&layers, "", lab.directory("merged"));
    app.run(Orders::reading([overlay.0.join("file")]));
    daemon.settle();

    evict(&fuse.file);
    let opens = fuse.controls.opens.load(SeqCst);
    let _launch = app.hold(&daemon);
    assert_eq!(fuse.controls.opens.load(SeqCst), opens);
}

#[test]
fn a_job_that_is_stuck_on_a_hidden_server_is_given_up_and_health_says_so_while_it_lasts() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, other, local) = lab.taught(&disk);
    let (fuse, app) = (Fuse::mount(&lab), lab.subject("stuck"));
    let bind = Mounted::new(&["--bind"], fuse.file.parent().unwrap(), lab.directory("layer"));
    let overlay =
        Mounted::overlay(&[&bind.0, &lab.directory("local")], "", lab.directory("merged"));
    drop(bind);
    app.run(Orders::reading([overlay.0.join("file")]));
    daemon.settle();

    evict(&fuse.file);
    fuse.controls.is_frozen.store(true, SeqCst);
    drop(app.start());
    eventually("it says so", || daemon.status()["healthy"] == false);
    (0..20).for_each(|_| drop(app.start()));
    daemon.settle();
    evict(&local);
    let _launch = other.hold(&daemon);
    assert_prefetched(local);

    fuse.controls.is_frozen.store(false, SeqCst);
    eventually("it is healthy again", || daemon.status()["healthy"] == true);
}

fn set_attribute(path: &Path, name: &str, value: &str) {
    let [path, name] = [path.to_str().unwrap(), name].map(|it| CString::new(it).unwrap());
    // SAFETY: two strings, and a value with its length.
    let status = unsafe {
        libc::setxattr(path.as_ptr(), name.as_ptr(), value.as_ptr().cast(), value.len(), 0)
    };
    assert_eq!(status, 0);
}

#[test]
fn an_eviction_is_noticed_where_a_files_data_lies_in_another_inode_as_with_composefs() {
    let lab = Lab::new();
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let (data, metadata) = (disk.file("objects/0123"), disk.root.join("image/file"));
    fs::create_dir(disk.root.join("image")).unwrap();
    File::create(&metadata).unwrap().set_len((FILE_PAGES * PAGE_BYTES) as u64).unwrap();
    set_attribute(&metadata, "trusted.overlay.metacopy", "");
    set_attribute(&metadata, "trusted.overlay.redirect", "/0123");
    let layers = [&*disk.root.join("image"), &disk.root.join("objects")];
    let overlay = Mounted::overlay(&layers, "metacopy=on,", lab.directory("merged"));
    let daemon = lab.daemon();
    for _ in 0..5 {
        app.hold(&daemon).finish(Orders::reading([overlay.0.join("file")]));
    }
    daemon.settle();

    evict(&data);
    let _launch = app.hold(&daemon);
    assert_prefetched(data);
}
