//! No user can hold up the others, or slip out of their limits and exclusions.

use std::fs;
use std::process::Command;

use crate::lab::*;

const OWNER: u32 = 1234;

#[test]
fn launches_that_start_together_share_their_users_allowance() {
    let lab = Lab::new();
    let settings = format!("{NO_ANTICIPATION}[prefetch]\nmax_per_user_minute = \"2 MiB\"\n");
    let (disk, daemon) = (lab.disk(), Daemon::start(&lab, &settings));
    let apps: Vec<_> = (0..6)
        .map(|it| (lab.subject(format!("app{it}")).as_user(OWNER), disk.file(format!("data{it}"))))
        .collect();
    apps.iter().for_each(|(app, file)| app.run(Orders::reading([file])));
    daemon.settle();

    apps.iter().for_each(|(_, file)| evict(file));
    let mut launches = Vec::new();
    daemon.while_stopped(|| launches.extend(apps.iter().map(|(app, _)| app.start())));
    daemon.settle();
    let pages = || apps.iter().map(|(_, file)| cached(file, USED)).sum::<usize>();
    eventually("the allowance is used", || pages() >= USED.len());
    assert!(daemon.figure("prefetched_bytes") <= 2 << 20 && pages() <= 2 * USED.len());
}

/// Runs `app` as uid 1000 of a user namespace that [`OWNER`] has made, which is 100999 outside.
fn run_in_rootless_container(lab: &Lab, app: &Subject, orders: Orders) {
    let mut launch = lab.subject("runtime").as_user(OWNER).start();
    launch.tell(Orders::default().word("unshare"));
    // As newuidmap does.
    let map = format!("0 {OWNER} 1\n1 100000 65536\n");
    fs::write(format!("/proc/{}/uid_map", launch.pid()), map).unwrap();
    launch.tell(Orders::default().with("user", "1000").with("exec", &app.path));
    lab.await_reaction();
    launch.finish(orders);
}

#[test]
fn a_rootless_containers_launches_are_its_owners_and_are_excluded_with_them() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    let [app, editor] = ["app", "editor"].map(|name| lab.subject(name));
    let [data, diary] = ["data", "diary"].map(|name| disk.file(name));
    run_in_rootless_container(&lab, &app, Orders::reading([data]));
    assert_eq!(daemon.explain("app")["profiles"][0]["user"], OWNER);

    daemon.reload(&format!("{NO_ANTICIPATION}[exclude]\nusers = [\"{OWNER}\"]\n"));
    evict(&diary);
    run_in_rootless_container(&lab, &editor, Orders::reading([diary]));
    assert_eq!((daemon.figure("programs"), daemon.figure("files")), (0, 0));
}

#[test]
fn a_huge_mount_table_is_refused_in_little_memory() {
    let lab = Lab::new();
    let daemon = lab.daemon();
    let root = lab.directory("root");
    let deep = lab.directory(format!("root{}", format!("/{}", "d".repeat(250)).repeat(12)));
    Subject::install(&lab, root.join("app"));
    // Only the last program is watched, and so it enters the cgroup itself.
    let script = "mount -t tmpfs none $1
        for n in $(seq 12); do mkdir $1/$n; mount --rbind $1 $1/$n; done
        echo 0 >$3/cgroup.procs; exec chroot $2 /app";
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-ec", script, "sh"]).args([&deep, &root, &lab.cgroup.0]);
    let piped = std::process::Stdio::piped;
    let peak_kib = || daemon.process_field("VmHWM:").parse::<u64>().unwrap();
    fs::write(daemon.proc("clear_refs"), "5").unwrap();
    let before = peak_kib();
    let mut launch = Launch::of(command.stdin(piped()).stdout(piped()));
    launch.tell(Orders::default());
    daemon.settle();
    assert!(daemon.ask("top", "--json").contains("has too many mounts"));
    assert!(peak_kib() < before + (8 << 10), "from {before} to {} KiB", peak_kib());
}
