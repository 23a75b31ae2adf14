//! Profiles that the daemon takes up from `[import] directories`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown, symlink};

use crate::lab::*;

fn settings(lab: &Lab) -> String {
    format!("{NO_ANTICIPATION}[import]\ndirectories = [{:?}]\n", lab.path("share/profiles"))
}

/// What another machine has learned of `app`, when it read `orders`.
fn exported(lab: &Lab, app: &Subject, orders: Orders) -> String {
    let daemon = lab.wakeful_daemon();
    app.run(orders);
    daemon.settle();
    let json = run(&mut daemon.client("export"));
    daemon.stop();
    fs::remove_dir_all(lab.path("state")).unwrap();
    json
}

#[test]
fn a_directory_is_read_when_it_appears_and_again_when_it_is_updated_as_a_config_map_is() {
    let lab = Lab::new();
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let files = ["old", "new"].map(|name| disk.file(name));
    let versions = files.each_ref().map(|file| exported(&lab, &app, Orders::reading([file])));
    let daemon = Daemon::start(&lab, &settings(&lab));
    for (number, (file, json)) in files.iter().zip(versions).enumerate() {
        let version = format!("..{number}");
        fs::write(lab.directory(format!("share/profiles/{version}")).join("app.json"), json)
            .unwrap();
        let directory = lab.path("share/profiles");
        symlink(version, directory.join("..data_tmp")).unwrap();
        fs::rename(directory.join("..data_tmp"), directory.join("..data")).unwrap();
        if number == 0 {
            symlink("..data/app.json", directory.join("app.json")).unwrap();
        }
        eventually("it is imported", || {
            daemon.files_of("app").contains(&file.display().to_string())
        });
    }
    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(&files[1]);
    assert_cold(&files[0]);
}

#[test]
fn a_directory_that_is_mounted_is_read_and_can_be_unmounted() {
    let lab = Lab::new();
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let json = exported(&lab, &app, Orders::reading([disk.file("data")]));
    let (source, point) = (lab.directory("source"), lab.directory("share/profiles"));
    let _filesystem = Mounted::tmpfs(&source);
    fs::write(source.join("app.json"), json).unwrap();
    let daemon = Daemon::start(&lab, &settings(&lab));
    let _bind = Mounted::new(&["--bind"], &source, &point);
    eventually("it is imported", || !daemon.files_of("app").is_empty());
    nix::mount::umount(&point).unwrap();
}

#[test]
fn a_bad_file_is_named_and_spoils_the_health_until_it_has_gone_but_not_the_others() {
    let lab = Lab::new();
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let json = exported(&lab, &app, Orders::reading([disk.file("data")]));
    let directory = lab.directory("share/profiles");
    let bad = ["cut", "foreign", "open", "fifo"].map(|it| directory.join(format!("{it}.json")));
    fs::write(&bad[0], &json[..json.len() / 2]).unwrap();
    bad[1..3].iter().for_each(|path| fs::write(path, &json).unwrap());
    chown(&bad[1], Some(NOBODY), None).unwrap();
    fs::set_permissions(&bad[2], Permissions::from_mode(0o666)).unwrap();
    nix::unistd::mkfifo(&bad[3], nix::sys::stat::Mode::S_IRWXU).unwrap();
    let daemon = Daemon::start(&lab, &settings(&lab));
    let check = || refusal(daemon.client("status").arg("--check"));
    eventually("the check fails", || check().0 == 1);
    assert!(check().1.contains("[import] directories") && daemon.files_of("app").is_empty());

    fs::write(directory.join("sound.json"), json).unwrap();
    eventually("it is imported", || !daemon.files_of("app").is_empty());
    for path in bad {
        assert_eq!(daemon.log().matches(&format!("cannot import {}", path.display())).count(), 1);
        fs::remove_file(path).unwrap();
    }
    eventually("the check passes", || check().0 == 0);
}

#[test]
fn a_restart_does_not_undo_what_has_been_learned_since() {
    let lab = Lab::new();
    let (disk, app) = (lab.disk(), lab.subject("app"));
    let [old, new] = ["old", "new"].map(|name| disk.file(name));
    let json = exported(&lab, &app, Orders::reading([&old]));
    let exact = json.replace("\"pages\":[[512", "\"exact\":true,\"pages\":[[512");
    assert_ne!(exact, json);
    let directory = lab.directory("share/profiles");
    fs::write(directory.join("app.json"), exact).unwrap();
    let daemon = Daemon::start(&lab, &settings(&lab));
    eventually("it is imported", || !daemon.files_of("app").is_empty());
    for _ in 0..2 {
        evict(&new);
        app.run(Orders::reading([&old, &new]));
    }
    daemon.stop();

    // Files are imported by name, so once this is known the other has been taken too.
    fs::write(directory.join("later.json"), json.replace("/bin/app", "/bin/later")).unwrap();
    let daemon = Daemon::start(&lab, &settings(&lab));
    eventually("both are imported", || !daemon.files_of("later").is_empty());
    assert!(daemon.files_of("app").contains(&new.display().to_string()));
}
