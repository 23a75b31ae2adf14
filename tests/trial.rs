//! `prefetchd try`, with the real probes. A time is held only to bounds that the command's own
//! sleeps or clock set, so a busy machine cannot upset it.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};
use serde_json::Value;
use tempfile::TempDir;

const INPUT_BYTES: u64 = 4 << 20;
/// Two to learn, and one round.
const RUNS: usize = 5;

/// Leaves a process behind that has neither the command's session nor its parent.
const DAEMONISE: &str = "(setsid sleep 600 & echo $! >>pids)";
/// Never exits, and wakes five times a second.
const POLL: &str = "echo $$ >>pids; while :; do sleep 0.2; done";

/// A directory on a real disk, since the probes pass over filesystems in memory.
struct Scratch(TempDir);

impl Scratch {
    fn new() -> Self {
        assert!(Uid::effective().is_root(), "the probes need root: use `cargo xtask test`");
        let directory = TempDir::new_in("/var/tmp").unwrap();
        fs::write(directory.path().join("input"), vec![1; INPUT_BYTES as usize]).unwrap();
        Self(directory)
    }

    fn trial(&self, options: &[&str], script: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_prefetchd"));
        command.current_dir(&self.0).env_remove("SUDO_UID");
        command.args(["try", "--json", "--rounds=1"]).args(options);
        command.args(["--", "sh", "-c", script]).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    #[track_caller]
    fn report(&self, options: &[&str], script: &str) -> Value {
        let output = self.finish(self.trial(options, script).spawn().unwrap());
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    }

    #[track_caller]
    fn assert_fails(&self, options: &[&str], script: &str, message: &str) {
        assert_failed(&self.finish(self.trial(options, script).spawn().unwrap()), message);
    }

    /// Checks that the trial leaves neither its cgroup nor any process that is listed in `pids`.
    #[track_caller]
    fn finish(&self, trial: Child) -> Output {
        let cgroup = format!("prefetchd-{}", trial.id());
        let output = trial.wait_with_output().unwrap();
        let mut left = self.lines("pids");
        left.retain(|pid| kill(Pid::from_raw(pid.parse().unwrap()), Signal::SIGKILL).is_ok());
        assert!(left.is_empty(), "{left:?} were left running: {output:?}");
        assert!(!own_cgroup().join(cgroup).exists(), "{output:?}");
        output
    }

    fn lines(&self, name: &str) -> Vec<String> {
        let text = fs::read_to_string(self.0.path().join(name)).unwrap_or_default();
        text.lines().map(str::to_owned).collect()
    }

    fn await_lines(&self, name: &str, count: usize) {
        let start = Instant::now();
        while self.lines(name).len() < count {
            assert!(start.elapsed() < Duration::from_secs(120), "{name} is not written");
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

fn cgroup_root() -> &'static Path {
    let roots = ["/sys/fs/cgroup", "/sys/fs/cgroup/unified"].map(Path::new);
    roots.into_iter().find(|root| root.join("cgroup.controllers").exists()).unwrap()
}

fn own_cgroup() -> std::path::PathBuf {
    let memberships = fs::read_to_string("/proc/self/cgroup").unwrap();
    cgroup_root().join(memberships.lines().find_map(|line| line.strip_prefix("0::/")).unwrap())
}

#[track_caller]
fn assert_failed(output: &Output, message: &str) {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).contains(message), "{output:?}");
}

fn send(signal: Signal, trial: &Child) {
    kill(Pid::from_raw(trial.id().cast_signed()), signal).unwrap();
}

fn seconds(report: &Value, case: &str) -> f64 {
    report[case]["seconds"].as_f64().unwrap()
}

#[track_caller]
fn assert_input_was_read_unless_warm(report: &Value) {
    let was_read = |case| report[case]["read_bytes"].as_u64().unwrap() >= INPUT_BYTES;
    assert_eq!(["cold", "prefetched", "warm"].map(was_read), [true, true, false], "{report}");
}

#[test]
fn the_command_starts_with_no_signal_blocked() {
    let scratch = Scratch::new();
    // A shell would clear the mask itself.
    let mut trial = Command::new(env!("CARGO_BIN_EXE_prefetchd"));
    trial.current_dir(&scratch.0).env_remove("SUDO_UID").args(["try", "--rounds=1", "--"]);
    let output = trial.args(["cp", "--no-preserve=mode", "/proc/self/status", "."]).output();
    assert!(output.unwrap().status.success());
    assert!(scratch.lines("status").contains(&"SigBlk:\t0000000000000000".to_owned()));
}

#[test]
fn a_signal_ends_all_that_the_command_started() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, Signal::SIGQUIT] {
        let scratch = Scratch::new();
        let trial = scratch.trial(&[], &format!("{DAEMONISE}; {POLL}")).spawn().unwrap();
        scratch.await_lines("pids", 2);
        send(signal, &trial);
        assert_failed(&scratch.finish(trial), "interrupted");
    }
}

#[test]
fn what_ignores_sigterm_or_leaves_the_cgroup_is_killed() {
    let scratch = Scratch::new();
    let leave = format!("echo 0 >{}/cgroup.procs", own_cgroup().display());
    let script = format!("trap 'echo >>asked' TERM; {leave} && {POLL}");
    let trial = scratch.trial(&["--until=exit"], &script).spawn().unwrap();
    scratch.await_lines("pids", 1);
    send(Signal::SIGTERM, &trial);
    assert_failed(&scratch.finish(trial), "interrupted");
    assert_eq!(scratch.lines("asked").len(), 1);
}

#[test]
fn a_command_that_exits_is_timed_to_its_exit_and_no_run_meets_anothers_processes() {
    let scratch = Scratch::new();
    let script = format!("for p in $(cat pids); do kill -0 $p && exit 1; done; {DAEMONISE}");
    let report = scratch.report(&[], &format!("{script}; cat input; sleep 0.3"));
    assert_eq!(report["until"], "exit");
    assert!(seconds(&report, "warm") >= 0.3, "{report}");
    assert_eq!(scratch.lines("pids").len(), RUNS);
    assert_input_was_read_unless_warm(&report);
}

#[test]
fn a_long_sleep_is_not_taken_for_having_settled() {
    let scratch = Scratch::new();
    // The second sleep stands for a moment's idling between waking and exiting.
    let report = scratch.report(&[], "test -e woke || sleep 7; sleep 0.3; echo >>woke");
    assert_eq!(report["until"], "exit");
    assert_eq!(scratch.lines("woke").len(), RUNS);
}

#[test]
fn a_program_that_polls_for_ever_is_timed_to_the_end_of_its_work_and_asked_to_end() {
    let scratch = Scratch::new();
    let compute = "timeout 0.5 sh -c 'while :; do :; done'";
    let script = format!(
        "date +%s.%N >clock; trap 'date +%s.%N >>clock; echo >>asked; trap \"\" TERM; kill 0; exit' TERM
        cat input; {compute}; {POLL}"
    );
    let report = scratch.report(&[], &script);
    assert_eq!(report["until"], "settled");
    assert_eq!(scratch.lines("asked").len(), RUNS);
    assert_input_was_read_unless_warm(&report);

    // The last run is the warm one. It idled for two seconds before it was ended.
    let clock: Vec<f64> = scratch.lines("clock").iter().map(|it| it.parse().unwrap()).collect();
    let lifetime = clock[1] - clock[0];
    assert!((0.4..lifetime - 1.0).contains(&seconds(&report, "warm")), "{lifetime} {report}");
}

#[test]
fn a_server_that_daemonises_is_timed_until_it_is_ready() {
    let scratch = Scratch::new();
    let server = "cat input; sleep 0.3; echo $$ >>pids; echo $$ >up; exec sleep 600";
    let report =
        scratch.report(&["--ready", "kill -0 $(cat up)"], &format!("setsid -f sh -c '{server}'"));
    assert_eq!(report["until"], "ready");
    assert!(seconds(&report, "warm") >= 0.3, "{report}");
    assert_eq!(scratch.lines("pids").len(), RUNS);
    assert_input_was_read_unless_warm(&report);
}

#[test]
fn a_ready_command_that_cannot_tell_is_refused() {
    let scratch = Scratch::new();
    let is_not_running = "succeeds while sh is not running";
    scratch.assert_fails(&["--ready=true"], POLL, is_not_running);
    scratch.assert_fails(&["--ready=test -e up"], &format!("touch up; {POLL}"), is_not_running);
    scratch.assert_fails(&["--ready=./misspelt"], POLL, "cannot run the --ready command");
    scratch.assert_fails(&["--ready=false"], "true", "ended before");
    let hangs = "--ready=echo $$ >>pids; exec sleep 600";
    scratch.assert_fails(&[hangs, "--timeout=1s"], POLL, "is not ready after 1s");
}

#[test]
fn a_command_that_fails_leaves_nothing_either() {
    let script = format!("{DAEMONISE}; exit 3");
    Scratch::new().assert_fails(&["--until=settled"], &script, "sh failed (exit status: 3)");
}

#[test]
fn a_process_that_the_calling_shell_started_is_left_alone() {
    let scratch = Scratch::new();
    let mut shell = Command::new("sh");
    shell.current_dir(&scratch.0).env_remove("SUDO_UID").process_group(0).stdout(Stdio::null());
    let script = "setsid sleep 600 & echo $! >bystander; exec $0 try --rounds=1 -- true";
    shell.stderr(Stdio::null());
    let status = shell.args(["-c", script, env!("CARGO_BIN_EXE_prefetchd")]).status().unwrap();
    let bystander = Pid::from_raw(scratch.lines("bystander")[0].parse().unwrap());
    assert_eq!(kill(bystander, Signal::SIGKILL), Ok(()));
    assert!(status.success());
}
