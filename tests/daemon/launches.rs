//! A launch is learned, and its pages are there before it asks.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::Path;

use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2};
use nix::sys::resource::{Resource, setrlimit};

use crate::lab::*;

#[test]
fn after_one_sighting_the_used_ranges_are_read_and_no_others() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let [read, mapped, unrelated] = ["read", "mapped", "unrelated"].map(|name| disk.file(name));
    app.run(Orders::reading([&read]).with("map", &mapped).pages(USED));
    daemon.settle();

    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(&read);
    assert_prefetched(&mapped);
    assert_eq!(cached(&read, 0..FILE_PAGES), USED.len());
    assert_cold(&unrelated);
}

#[test]
fn the_counts_agree_with_the_cache_and_the_device() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.wakeful_daemon(), lab.subject("app"));
    let [needed, spurned] = ["needed", "spurned"].map(|name| disk.file(name));
    let _pinned = Pinned::new(&app.path);
    app.run(Orders::reading([&needed, &spurned]));
    daemon.reload(&format!("{ALWAYS_AWAKE}[devices]\n{} = \"fast\"", disk.name()));

    [&needed, &spurned].into_iter().for_each(evict);
    let (before, each) = (disk.bytes_read(), (USED.len() * PAGE_BYTES) as u64);
    let launch = app.hold(&daemon);
    [&needed, &spurned].into_iter().for_each(assert_prefetched);
    assert_eq!(daemon.figure("prefetched_bytes"), 2 * each);
    assert_eq!(disk.bytes_read() - before, 2 * each);

    launch.finish(Orders::reading([&needed]));
    let outcome = ["used_bytes", "wasted_bytes", "late_bytes"].map(|name| daemon.figure(name));
    assert_eq!(outcome, [each, each, 0]);
    assert_eq!(disk.bytes_read() - before, 2 * each, "the program read for itself");

    evict(&needed);
    daemon.while_stopped(|| app.run(Orders::reading([&needed])));
    daemon.settle();
    assert_eq!(daemon.figure("late_bytes"), each);
}

#[test]
fn a_prefetch_leaves_no_access_time_and_no_descriptor() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, app, file) = lab.taught(&disk);
    let accessed = || file.metadata().map(|status| (status.atime(), status.atime_nsec())).unwrap();
    let before = accessed();

    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(&file);
    assert_eq!(accessed(), before);
    let mut held = fs::read_dir(daemon.proc("fd")).unwrap().flat_map(|fd| fd?.path().read_link());
    assert!(!held.any(|path| path.starts_with(&disk.root) || path == disk.device));
    disk.unmount();
}

#[test]
fn files_are_found_again_however_they_were_opened() {
    let lab = Lab::new();
    let (mut disk, daemon, app) = (lab.disk(), lab.wakeful_daemon(), lab.subject("app"));
    let files = ["a/relative", "b/at", "c/linked", "d/threaded", "jail/inside"];
    let files = files.map(|name| disk.file(name));
    symlink("c", disk.root.join("link")).unwrap();
    let orders = (Orders::default().with("cd", disk.root.join("a")))
        .then(Orders::reading(["relative", "../link/linked"]))
        .with("at", "../b")
        .word("at")
        .pages(USED)
        .with("thread", &files[3])
        .pages(USED)
        .with("chroot", "../jail")
        .then(Orders::reading(["/inside"]));
    // By the time that the daemon hears of it, the process is gone.
    daemon.while_stopped(|| app.run(orders));
    daemon.settle();

    disk.renumber();
    let _launch = app.hold(&daemon);
    files.iter().for_each(assert_prefetched);
}

#[test]
fn two_scripts_under_one_interpreter_each_get_their_own_files() {
    let lab = Lab::new();
    let (disk, daemon, interpreter) = (lab.disk(), lab.daemon(), lab.subject("interpreter"));
    let [(one, its_file), (_, other_file)] = ["one", "other"].map(|name| {
        let (script, file) = (script(&lab, name, &interpreter.path, ""), disk.file(name));
        script.run(Orders::reading([&file]));
        (script, file)
    });
    daemon.settle();

    disk.make_cold();
    let _launch = one.hold(&daemon);
    assert_prefetched(its_file);
    assert_cold(other_file);
}

fn script<'a>(lab: &'a Lab, name: &str, interpreter: &Path, body: &str) -> Subject<'a> {
    let path = lab.path(name);
    fs::write(&path, format!("#!{}\n{body}\n", interpreter.display())).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
    Subject::at(lab, path)
}

#[test]
fn a_script_its_interpreter_and_the_elf_interpreter_count_as_used() {
    let lab = Lab::new();
    let daemon = lab.wakeful_daemon();
    let wrapper = script(&lab, "wrapper", "/bin/sh".as_ref(), "exec $(dirname $0)/bin/app");
    let app = lab.subject("app");
    wrapper.run(Orders::default());

    let files = daemon.files_of(&wrapper.path);
    for used in [&wrapper.path, &app.path, &fs::canonicalize("/bin/sh").unwrap()] {
        assert!(files.iter().any(|file| used == file), "{used:?} is not in {files:?}");
    }
    assert!(files.iter().any(|file| file.contains("/ld-linux")), "{files:?}");
}

#[test]
fn descendants_are_prefetched_from_the_parents_exec() {
    let lab = Lab::new();
    let (disk, daemon, parent) = (lab.disk(), lab.daemon(), lab.subject("parent"));
    let [child, grandchild] =
        ["child", "grandchild"].map(|name| Subject::install(&lab, disk.root.join(name)).path);
    let file = disk.file("data");
    let descend = Orders::default().with("run", &child).with("run", &grandchild);
    parent.run(descend.then(Orders::reading([&file])));
    daemon.settle();

    disk.make_cold();
    let _launch = parent.hold(&daemon);
    assert_prefetched(file);
    assert_cached(child, 0..2);
    assert_cached(grandchild, 0..2);
}

#[test]
fn what_is_prefetched_but_no_longer_used_is_unlearned() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let [kept, dropped] = ["kept", "dropped"].map(|name| disk.file(name));
    for _ in 0..3 {
        app.run(Orders::reading([&kept, &dropped]).with("read", &kept).pages(OTHER));
    }
    for _ in 0..2 {
        daemon.settle();
        disk.make_cold();
        let launch = app.hold(&daemon);
        assert_cached(&dropped, USED);
        launch.finish(Orders::reading([&kept]));
    }

    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(kept);
    assert_cold(dropped);
}

#[test]
fn names_that_are_only_looked_up_are_loaded_too() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let [data, checked, ignored] = ["data", "a/b/checked", "c/ignored"].map(|it| disk.file(it));
    app.run(Orders::reading([&data]).with("stat", &checked));
    daemon.settle();

    disk.make_cold();
    let _launch = app.hold(&daemon);
    let cached_only = ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
    let how = OpenHow::new().flags(OFlag::O_PATH).resolve(cached_only);
    assert!(openat2(AT_FDCWD, &checked, how).is_ok());
    assert!(openat2(AT_FDCWD, &ignored, how).is_err());
    assert_cold(checked);
}

#[test]
fn a_plan_may_have_more_files_than_the_descriptor_limit() {
    let lab = Lab::new();
    let mut command = Daemon::command(&lab, NO_ANTICIPATION);
    // SAFETY: one system call, safe between fork and exec.
    unsafe { command.pre_exec(|| Ok(setrlimit(Resource::RLIMIT_NOFILE, 128, 128)?)) };
    let (disk, daemon, app) = (lab.disk(), Daemon::spawn(&lab, &mut command), lab.subject("app"));
    let files = disk.small_files("many", 1000);
    app.run(Orders::glancing_at(&files));
    daemon.settle();

    disk.make_cold();
    let _launch = app.hold(&daemon);
    files.iter().for_each(|file| assert_cached(file, 0..1));
}

#[test]
fn the_probes_report_only_watched_opens_of_stored_files() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let memory = Mounted::tmpfs(lab.directory("memory"));
    let (wanted, in_memory) = (disk.file("wanted"), write_pages(memory.0.join("file"), 1));
    nix::unistd::mkfifo(&disk.root.join("fifo"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut launch = app.start();
    fs::read(disk.file("opened-outside-the-cgroup")).unwrap();
    let others = [in_memory, disk.root.join("absent"), disk.root.join("fifo"), "/dev/null".into()];
    for path in others.into_iter().chain(["/proc/uptime".into(), disk.root.clone()]) {
        launch.tell(Orders::default().with("try", path));
    }
    launch.finish(Orders::reading([&wanted]));

    assert_eq!(daemon.files_of("app"), [app.path, wanted].map(|it| it.display().to_string()));
    assert_eq!(daemon.figure("launches"), 1);
}

#[test]
fn a_reused_pid_inherits_nothing() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.wakeful_daemon());
    let [first, second] = ["first", "second"].map(|name| (lab.subject(name), disk.file(name)));
    daemon.while_stopped(|| {
        let launch = first.0.start();
        let reuse = Orders::default().with("pid", launch.pid().to_string());
        launch.finish(Orders::reading([&first.1]));
        second.0.run(reuse.then(Orders::reading([&second.1])));
    });
    for (subject, file) in [first, second] {
        let expected = [&subject.path, &file].map(|path| path.display().to_string());
        assert_eq!(daemon.files_of(&subject.path), expected);
    }
}

#[test]
fn every_model_reads_the_next_file_after_an_open() {
    for kind in ["auto", "ls", "pls", "pbs", "ppm", "pcm", "graph", "group", "none"] {
        let lab = Lab::new();
        // The launch is over at once, so that only the sequence model can know.
        let settings = format!("[model]\nkind = {kind:?}\n[learn]\nquiet = \"0s\"\n");
        let settings = settings + if kind == "auto" { "always_awake = true\n" } else { "" };
        let daemon = Daemon::start(&lab, &(settings + NO_ANTICIPATION));
        let (disk, app) = (lab.disk(), lab.subject("app"));
        let [first, next] = ["first", "next"].map(|name| disk.file(name));
        for _ in 0..3 {
            app.hold(&daemon).finish(Orders::reading([&first, &next]));
        }

        evict(&next);
        let mut launch = app.hold(&daemon);
        launch.tell(Orders::reading([&first]));
        daemon.settle();
        println!("{kind}");
        if kind == "none" { assert_cold(next) } else { assert_prefetched(next) }
    }
}
