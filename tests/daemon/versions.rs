//! A known tree under a new name.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use crate::lab::*;

/// A program, and the files that it reads.
fn install<'a>(lab: &'a Lab, disk: &Disk, tree: &str) -> (Subject<'a>, Vec<PathBuf>) {
    let files = ["a", "b", "c", "d"].map(|name| disk.file(format!("{tree}/lib/{name}")));
    (Subject::install(lab, disk.root.join(tree).join("app")), files.into())
}

fn point(link: &Path, target: &str) {
    let _ = fs::remove_file(link);
    symlink(target, link).unwrap();
}

#[test]
fn a_program_in_a_new_directory_is_served_at_its_first_exec_and_takes_over_the_habit() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let [(old, old_files), (new, new_files)] = ["1.2", "1.3"].map(|it| install(&lab, &disk, it));
    (0..3).for_each(|_| old.run(Orders::reading(&old_files)));
    daemon.settle();

    disk.make_cold();
    let launch = new.hold(&daemon);
    new_files.iter().for_each(assert_prefetched);
    old_files.iter().for_each(assert_cold);
    launch.finish(Orders::reading(&new_files));
    daemon.settle();

    disk.make_cold();
    daemon.reload("");
    new_files.iter().for_each(assert_prefetched);
    daemon.settle();
    old_files.iter().for_each(assert_cold);
}

#[test]
fn a_launcher_follows_its_symlink_to_the_new_version_before_it_has_opened_anything() {
    let lab = Lab::new();
    let (disk, daemon, launcher) = (lab.disk(), lab.daemon(), lab.subject("launcher"));
    let [(_, old_files), (_, new_files)] = ["1", "2"].map(|it| install(&lab, &disk, it));
    let current = disk.root.join("current");
    point(&current, "1");
    let orders =
        Orders::default().with("run", current.join("app")).then(Orders::reading(&old_files));
    (0..2).for_each(|_| launcher.run(orders.clone()));
    daemon.settle();
    point(&current, "2");
    disk.make_cold();

    let _launch = launcher.hold(&daemon);
    new_files.iter().for_each(assert_prefetched);
    old_files.iter().for_each(assert_cold);
}

#[test]
fn a_library_whose_symlink_leads_to_a_larger_build_is_read_at_the_same_fractions() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let old = disk.file("libx.so.1.0");
    let new = write_pages(disk.root.join("libx.so.1.1"), 2 * FILE_PAGES);
    let link = disk.root.join("libx.so.1");
    point(&link, "libx.so.1.0");
    app.run(Orders::reading([&link]));
    daemon.settle();

    point(&link, "libx.so.1.1");
    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_cached(&new, 2 * USED.start..2 * USED.end);
    assert_eq!(cached(&new, FILE_PAGES..2 * FILE_PAGES), 0);
    assert_cold(old);
}

#[test]
fn a_tree_is_recognised_by_its_first_files_and_only_what_the_user_may_read_is_guessed() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let interpreter = lab.subject("interpreter").as_user(NOBODY);
    let [(_, old_files), (_, new_files)] = ["env-a", "env-b"].map(|it| install(&lab, &disk, it));
    fs::set_permissions(&new_files[2], fs::Permissions::from_mode(0o600)).unwrap();
    (0..2).for_each(|_| interpreter.run(Orders::reading(&old_files)));
    daemon.settle();

    disk.make_cold();
    let mut launch = interpreter.hold(&daemon);
    launch.tell(Orders::reading(&new_files[..2]));
    assert_prefetched(&new_files[3]);
    daemon.settle();
    assert_cold(&new_files[2]);
}

#[test]
fn a_sandbox_that_binds_a_new_commit_in_the_same_place_gets_the_new_one() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let [(_, old_files), (_, new_files)] = ["old", "new"].map(|it| install(&lab, &disk, it));
    let runtime = Subject::at(&lab, "/usr/bin/bwrap".into());
    let hold = |commit: &str| {
        let mut command = runtime.command();
        command.args(["--die-with-parent", "--ro-bind"]).arg(&app.path).arg("/start");
        command.arg("--ro-bind").arg(disk.root.join(commit)).args(["/app", "/start"]);
        let launch = runtime.start_by(&mut command);
        daemon.settle();
        launch
    };
    hold("old").finish(Orders::reading(["a", "b", "c", "d"].map(|it| format!("/app/lib/{it}"))));
    daemon.settle();

    disk.make_cold();
    let _launch = hold("new");
    new_files.iter().for_each(assert_prefetched);
    old_files.iter().for_each(assert_cold);
}

#[test]
fn runs_from_directories_that_never_come_back_do_not_pile_up() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.wakeful_daemon());
    let app = lab.subject("app");
    let mut sizes = Vec::new();
    for number in 0..200 {
        let files = disk.small_files(&format!("run-{number}"), 20);
        let copy = Subject::install(&lab, disk.root.join(format!("run-{number}/copy")));
        for subject in [&app, &copy] {
            let launch =
                subject.start_by(subject.command().current_dir(files[0].parent().unwrap()));
            launch.finish(Orders::glancing_at(&files));
        }
        fs::remove_file(&copy.path).unwrap();
        sizes.extend((number == 9 || number == 199).then(|| daemon.figure("learned_bytes")));
    }
    assert!(sizes[1] < 2 * sizes[0], "{sizes:?}");
}
