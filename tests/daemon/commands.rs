//! The operator's commands, against a real daemon.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use serde_json::Value;

use crate::lab::*;

#[test]
fn a_pause_stops_reading_until_it_is_resumed() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, app, file) = lab.taught(&disk);
    daemon.ask("pause", "1h");
    disk.make_cold();
    let launch = app.hold(&daemon);
    assert_cold(&file);
    assert!(daemon.ask("explain", "app").contains("paused"));
    launch.finish(Orders::reading([&file]));

    run(&mut daemon.client("resume"));
    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(file);
}

#[test]
fn a_dry_run_learns_and_reports_and_reads_nothing() {
    let lab = Lab::new();
    let daemon = Daemon::spawn(&lab, Daemon::command(&lab, "").arg("--dry-run"));
    let (disk, app) = (lab.disk(), lab.subject("app"));
    app.run(Orders::reading([disk.file("data")]));
    daemon.settle();

    disk.make_cold();
    let before = disk.bytes_read();
    let _launch = app.hold(&daemon);
    assert_eq!(disk.bytes_read(), before);
    assert!(run(&mut daemon.client("top")).contains("would have prefetched 1.0 MiB"));
}

#[test]
fn a_bad_reload_keeps_the_old_settings_and_a_restart_is_asked_for_where_needed() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, app, file) = lab.taught(&disk);
    daemon.reload("[exclude]\nprograms = [\"app\"]\n[prefetch]\nthreds = 2\n");
    let log = daemon.log();
    assert!(log.contains("prefetchd.toml:4") && log.contains("threads"), "{log}");
    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(file);

    daemon.reload("[model]\nkind = \"ls\"\n");
    assert!(daemon.log().contains("next restart"));
    assert_eq!(daemon.status()["model"], "auto");
}

#[test]
fn an_imported_profile_serves_the_very_first_launch() {
    let lab = Lab::new();
    let (mut disk, profiles) = (lab.disk(), lab.path("profiles.json"));
    let (daemon, app, file) = lab.taught(&disk);
    run(daemon.client("export").args(["app", "--output"]).arg(&profiles));
    drop(daemon);

    for is_running in [true, false] {
        fs::remove_dir_all(lab.path("state")).unwrap();
        if !is_running {
            run(prefetchd().arg("import").arg(&profiles).arg("--state-dir").arg(lab.path("state")));
        }
        let daemon = lab.daemon();
        if is_running {
            daemon.ask("import", &profiles);
        }
        disk.renumber();
        let _launch = app.hold(&daemon);
        assert_prefetched(&file);
    }
}

#[test]
fn explain_says_why_nothing_is_known() {
    let lab = Lab::new();
    let daemon = Daemon::start(&lab, "[exclude]\nprograms = [\"barred\"]\n");
    let [barred, running, stranger] = ["barred", "running", "new"].map(|name| lab.subject(name));
    barred.run(Orders::default());
    let _launch = running.hold(&daemon);
    for (subject, why) in
        [(barred, "is excluded"), (running, "being learned"), (stranger, "run it")]
    {
        let text = daemon.ask("explain", subject.path);
        assert!(text.contains(why), "{text}");
    }
}

#[test]
fn the_metrics_file_follows_the_figures_and_passes_promtool() {
    let lab = Lab::new();
    let file = lab.path("prefetchd.prom");
    let _daemon = Daemon::start(&lab, &format!("[metrics]\nfile = {file:?}\ninterval = \"1s\"\n"));
    lab.subject("app").run(Orders::default());
    eventually("the launch is counted", || {
        fs::read_to_string(&file).is_ok_and(|text| text.contains("\nprefetchd_launches_total 1\n"))
    });
    run(Command::new("promtool").args(["check", "metrics"]).stdin(fs::File::open(file).unwrap()));
}

#[test]
fn what_is_missing_is_named_with_its_mend() {
    let lab = Lab::new();
    let complaint = |command: &mut Command| {
        let (code, message) = refusal(command);
        assert!(code == 1 && message.lines().count() == 1, "{code}: {message}");
        message
    };
    fs::copy(prefetchd().get_program(), lab.path("copy")).unwrap();
    let usual = Daemon::command(&lab, "");
    let mut unprivileged = Command::new(lab.path("copy"));
    unprivileged.uid(NOBODY).current_dir(lab.path("")).args(usual.get_args());
    assert!(complaint(&mut unprivileged).contains("as root"));

    let check = || run(prefetchd().args(["check", "--config"]).arg(lab.path("prefetchd.toml")));
    assert!(check().contains("is supported"));
    let _no_btf = Mounted::tmpfs("/sys/kernel/btf");
    assert!(complaint(&mut Daemon::command(&lab, "")).contains("CONFIG_DEBUG_INFO_BTF"));
    assert!(complaint(prefetchd().arg("check")).contains("CONFIG_DEBUG_INFO_BTF"));
}

#[test]
fn try_times_a_command_as_the_invoking_user_and_evicts_only_its_files() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (input, bystander, runs) = (disk.file("input"), disk.file("bystander"), lab.path("runs"));
    fs::write(&runs, "").unwrap();
    std::os::unix::fs::chown(&runs, Some(NOBODY), None).unwrap();
    let mut trial = prefetchd();
    trial.env("SUDO_UID", NOBODY.to_string()).args(["try", "--json", "--rounds=1", "--"]);
    trial.args(["sh", "-c", "cat $0; id -u >>$1"]).args([&input, &runs]);
    let output = trial.output().unwrap();
    assert!(output.status.success() && mentions(&output.stderr, "run 5 times"), "{output:?}");

    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let read = |case: &str| report[case]["read_bytes"].as_u64().unwrap() as usize;
    let size = FILE_PAGES * PAGE_BYTES;
    assert!(read("cold") >= size && read("prefetched") >= size && read("warm") < size, "{report}");
    assert_eq!(fs::read_to_string(runs).unwrap(), format!("{NOBODY}\n").repeat(5));
    assert_eq!(cached(bystander, 0..FILE_PAGES), FILE_PAGES);
}

#[test]
fn check_and_the_log_say_so_just_if_fexit_is_not_in_use() {
    let lab = Lab::new();
    let daemon = lab.daemon();
    let has_fexit = daemon.status()["hooks"].to_string().contains("filename_lookup");
    let texts = [run(prefetchd().arg("check")), daemon.log()];
    assert_eq!(texts.map(|text| text.contains("slows every system call")), [!has_fexit; 2]);
}
