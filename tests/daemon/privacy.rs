//! What the daemon may do, what it keeps, and whom it tells.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::lab::*;

fn is_stored(lab: &Lab, word: &str) -> bool {
    let mut files = fs::read_dir(lab.path("state")).unwrap();
    files.any(|file| fs::read(file.unwrap().path()).is_ok_and(|bytes| mentions(&bytes, word)))
}

#[test]
fn start_up_capabilities_are_dropped() {
    use caps::Capability::{CAP_DAC_READ_SEARCH, CAP_FOWNER, CAP_SYS_PTRACE};
    let lab = Lab::new();
    let daemon = lab.daemon();
    let kept = CAP_DAC_READ_SEARCH.bitmask() | CAP_FOWNER.bitmask() | CAP_SYS_PTRACE.bitmask();
    for set in ["CapEff:", "CapPrm:", "CapBnd:"] {
        assert_eq!(u64::from_str_radix(&daemon.process_field(set), 16), Ok(kept), "{set}");
    }
}

#[test]
fn other_users_get_totals_but_no_paths_and_no_control() {
    let lab = Lab::new();
    let disk = lab.disk();
    let (daemon, ..) = lab.taught(&disk);
    fs::copy(prefetchd().get_program(), lab.path("client")).unwrap();
    let stranger = |line: &str| {
        let mut command = Command::new(lab.path("client"));
        command.uid(NOBODY).current_dir(lab.path("")).args(line.split(' ')).arg("--socket=socket");
        command
    };
    let totals = run(&mut stranger("status --json"));
    assert!(totals.contains("\"programs\": 1") && !totals.contains('/'), "{totals}");
    for line in ["explain app", "top", "forget --all", "pause", "resume", "export"] {
        assert_eq!(refusal(&mut stranger(line)).0, 4, "{line}");
    }
    assert_eq!(daemon.figure("programs"), 1);
}

#[test]
fn exclusions_and_arguments_reach_neither_state_trace_nor_log() {
    let lab = Lab::new();
    let exclusions = "[exclude]\npaths = [\"secret-path\"]\nprograms = [\"secret-program\"]\n\
                      users = [\"nobody\"]\n";
    let daemon =
        Daemon::spawn(&lab, Daemon::command(&lab, exclusions).env("PREFETCHD_LOG", "trace"));
    let (disk, app, barred) = (lab.disk(), lab.subject("app"), lab.subject("secret-program"));
    let names = ["public", "secret-path/data", "secret-input", "secret-of-a-user"];
    let [public, hidden, input, users] = names.map(|name| disk.file(name));
    let mut recorder = prefetchd();
    recorder.current_dir(lab.path("")).args([
        "record",
        "--config=prefetchd.toml",
        "--output=trace",
    ]);
    recorder.arg("--cgroup").arg(&lab.cgroup.0).arg("--").arg(lab.subject("clock").path);
    let piped = std::process::Stdio::piped;
    let mut recorder = Launch::of(recorder.stdin(piped()).stdout(piped()));
    recorder.tell(Orders::default());

    app.start_by(app.command().arg("--password=secret"))
        .finish(Orders::reading([&public, &hidden]));
    barred.run(Orders::reading([input]));
    app.as_user(NOBODY).run(Orders::reading([users]));
    recorder.finish(Orders::default());
    let log = daemon.stop();

    let trace = fs::read_to_string(lab.path("trace")).unwrap();
    assert!(is_stored(&lab, "public") && trace.contains("public") && log.contains("bin/app"));
    assert!(!is_stored(&lab, "secret") && !trace.contains("secret") && !log.contains("secret"));
}

#[test]
fn a_new_exclusion_purges_what_was_learned() {
    let lab = Lab::new();
    let (disk, daemon, app) = (lab.disk(), lab.daemon(), lab.subject("app"));
    let [public, secret] = ["public", "secret"].map(|name| disk.file(name));
    app.run(Orders::reading([&public, &secret]));
    daemon.stop();
    assert!(is_stored(&lab, "secret"));

    let daemon = lab.daemon();
    daemon.reload(&format!("{NO_ANTICIPATION}[exclude]\npaths = [\"secret\"]\n"));
    eventually("no copy is left", || !is_stored(&lab, "secret"));
    disk.make_cold();
    let _launch = app.hold(&daemon);
    assert_prefetched(public);
    assert_cold(secret);
}

#[test]
fn forget_takes_a_program_a_directory_or_everything_off_the_disk_too() {
    let lab = Lab::new();
    let (disk, daemon) = (lab.disk(), lab.daemon());
    lab.subject("editor").run(Orders::reading([disk.file("letter")]));
    lab.subject("viewer").run(Orders::reading([disk.file("private/photo"), disk.file("map")]));
    daemon.stop();
    let daemon = lab.daemon();
    let words = ["/editor", "/letter", "/photo", "/map", "/viewer"];
    let stored = || words.map(|word| is_stored(&lab, word));
    assert_eq!(stored(), [true; 5]);

    assert!(daemon.ask("forget", "editor").starts_with("Forgot 1 profile"));
    assert_eq!(stored(), [false, false, true, true, true]);
    daemon.ask("forget", disk.root.join("private"));
    assert_eq!(stored(), [false, false, false, true, true]);
    daemon.ask("forget", "--all");
    assert_eq!((stored(), daemon.figure("files")), ([false; 5], 0));
}

#[test]
fn every_defence_in_the_threat_model_names_tests_that_exist() {
    let checkout = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    let document = fs::read_to_string(format!("{checkout}/docs/security.md")).unwrap();
    let table = document.lines().skip_while(|line| !line.starts_with("| Attempt")).skip(2);
    let rows: Vec<_> = table.take_while(|line| line.starts_with('|')).collect();
    assert!(!rows.is_empty());
    for name in rows.iter().flat_map(|row| row.rsplit('|').nth(1).unwrap().split(',')) {
        let definition = format!("fn {}(", name.trim_matches([' ', '`']));
        run(Command::new("grep").current_dir(checkout).args([
            "-rqF",
            &definition,
            "tests",
            "prefetchd/src",
        ]));
    }
}
