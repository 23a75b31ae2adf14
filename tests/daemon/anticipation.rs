//! Pages are loaded before any launch, but only when that disturbs nothing.

use std::fs;
use std::path::PathBuf;

use crate::lab::*;

/// Two launches make a habit.
fn habit(lab: &Lab, disk: &Disk, name: &str) -> PathBuf {
    let (subject, file) = (lab.subject(name), disk.file(name));
    (0..2).for_each(|_| subject.run(Orders::reading([&file])));
    file
}

#[test]
fn a_habit_is_refilled_after_a_mount_and_after_an_eviction_and_its_use_is_counted() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), Daemon::start(&lab, ""));
    let (file, once) = (habit(&lab, &disk, "habitual"), disk.file("once"));
    lab.subject("once").run(Orders::reading([&once]));
    daemon.settle();

    disk.make_cold();
    assert_prefetched(&file);
    daemon.settle();
    evict(&file);
    assert_prefetched(&file);
    daemon.settle();
    assert_cold(once);

    lab.subject("habitual").run(Orders::reading([&file]));
    daemon.settle();
    let bytes = (USED.len() * PAGE_BYTES) as u64;
    assert_eq!(daemon.figure("anticipated_bytes"), 2 * bytes);
    assert_eq!(daemon.figure("anticipated_used_bytes"), bytes);
    let explained = &daemon.explain("habitual")["profiles"][0]["anticipation"];
    assert!(explained["reason"].is_string() && explained["used_bytes"] == bytes, "{explained}");
}

#[test]
fn with_room_for_one_the_program_that_comes_next_is_chosen() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), Daemon::start(&lab, "[anticipate]\nbudget = \"2 MiB\"\n"));
    let cycle = ["first", "second", "third"].map(|name| (lab.subject(name), disk.file(name)));
    for (subject, file) in cycle.iter().cycle().take(10) {
        subject.run(Orders::reading([file]));
    }
    daemon.settle();

    disk.make_cold();
    assert_prefetched(&cycle[1].1);
    daemon.settle();
    assert_cold(&cycle[2].1);
    assert!(daemon.ask("explain", "second").contains("because it follows"));
}

#[test]
fn an_operator_can_say_always_and_never() {
    let lab = Lab::new();
    let settings = "[anticipate]\nalways = [\"rare\"]\nnever = [\"habitual\"]\n";
    let (disk, daemon) = (lab.disk(), Daemon::start(&lab, settings));
    let (never, always) = (habit(&lab, &disk, "habitual"), disk.file("rare"));
    lab.subject("rare").run(Orders::reading([&always]));
    daemon.settle();

    disk.make_cold();
    assert_prefetched(always);
    daemon.settle();
    assert_cold(never);
}

#[test]
fn on_battery_nothing_is_anticipated_but_launches_are_prefetched() {
    let lab = Lab::new();
    let supplies = Mounted::tmpfs("/sys/class/power_supply");
    fs::create_dir(supplies.0.join("BAT0")).unwrap();
    fs::write(supplies.0.join("BAT0/status"), "Discharging\n").unwrap();
    let (disk, daemon) = (lab.disk(), Daemon::start(&lab, ""));
    let file = habit(&lab, &disk, "app");
    daemon.settle();

    disk.make_cold();
    eventually("it holds back", || daemon.holds_back_for("battery"));
    assert_cold(&file);
    let _launch = lab.subject("app").hold(&daemon);
    assert_prefetched(file);
}

#[test]
fn a_spinning_disk_that_is_not_known_to_be_awake_is_not_touched() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), Daemon::start(&lab, ""));
    habit(&lab, &disk, "app");
    daemon.stop();

    disk.make_cold();
    let before = disk.bytes_read();
    let daemon = Daemon::start(&lab, &format!("[devices]\n{} = \"spinning\"\n", disk.name()));
    eventually("it holds back", || daemon.holds_back_for("asleep"));
    assert_eq!(disk.bytes_read(), before);
}
