//! A running daemon, and the commands that talk to it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::{Lab, eventually, prefetchd, run};

/// Killed when dropped. The next one of the same lab has the same state directory.
pub struct Daemon {
    child: Child,
    directory: PathBuf,
    is_running: Arc<AtomicBool>,
}

impl Daemon {
    pub fn start(lab: &Lab, settings: &str) -> Self {
        Self::spawn(lab, &mut Self::command(lab, settings))
    }

    pub fn command(lab: &Lab, settings: &str) -> Command {
        fs::write(lab.path("prefetchd.toml"), settings).unwrap();
        let mut command = prefetchd();
        command.current_dir(lab.path("")).args(["run", "--config=prefetchd.toml"]);
        command.args(["--state-dir=state", "--socket=socket", "--cgroup"]).arg(&lab.cgroup.0);
        command
    }

    pub fn spawn(lab: &Lab, command: &mut Command) -> Self {
        let child = command.stderr(File::create(lab.path("log")).unwrap()).spawn().unwrap();
        let is_running = Arc::clone(&lab.has_running_daemon);
        let mut daemon = Self { child, directory: lab.path(""), is_running };
        eventually("the daemon answers", || {
            assert!(daemon.child.try_wait().unwrap().is_none(), "the daemon has ended");
            daemon.client("status").output().unwrap().status.success()
        });
        daemon.is_running.store(true, Relaxed);
        daemon
    }

    pub fn client(&self, subcommand: &str) -> Command {
        let mut command = prefetchd();
        command.arg(subcommand).arg("--socket").arg(self.directory.join("socket"));
        command
    }

    #[track_caller]
    pub fn ask(&self, subcommand: &str, operand: impl AsRef<OsStr>) -> String {
        run(self.client(subcommand).arg(operand))
    }

    /// The daemon takes all earlier events before it answers.
    pub fn status(&self) -> Value {
        serde_json::from_str(&self.ask("status", "--json")).unwrap()
    }

    pub fn figure(&self, name: &str) -> u64 {
        self.status()[name].as_u64().unwrap()
    }

    pub fn holds_back_for(&self, reason: &str) -> bool {
        self.status()["holding_back"].to_string().contains(reason)
    }

    pub fn explain(&self, program: impl AsRef<OsStr>) -> Value {
        serde_json::from_str(&run(self.client("explain").arg("--json").arg(program))).unwrap()
    }

    /// The paths in the latest profile of `program`, as they are shown.
    pub fn files_of(&self, program: impl AsRef<OsStr>) -> Vec<String> {
        let files = self.explain(program)["profiles"][0]["files"].as_array().cloned();
        files.iter().flatten().map(|file| file["path"].as_str().unwrap().to_owned()).collect()
    }

    #[track_caller]
    pub fn settle(&self) {
        eventually("the daemon has finished reading", || self.figure("active_prefetches") == 0);
    }

    pub fn reload(&self, settings: &str) {
        let is_verdict = |line: &&str| line.contains("reloaded") || line.contains("old settings");
        let reloads = || self.log().lines().filter(is_verdict).count();
        let before = reloads();
        fs::write(self.directory.join("prefetchd.toml"), settings).unwrap();
        self.signal(Signal::SIGHUP);
        eventually("the daemon has read its settings", || reloads() > before);
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.join("log")).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    /// Does `work` while the daemon gets no time.
    pub fn while_stopped(&self, work: impl FnOnce()) {
        self.signal(Signal::SIGSTOP);
        eventually("the daemon has stopped", || self.process_field("State:") == "T");
        self.is_running.store(false, Relaxed);
        work();
        self.is_running.store(true, Relaxed);
        self.signal(Signal::SIGCONT);
    }

    pub fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.child.id()).into()
    }

    pub fn process_field(&self, label: &str) -> String {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(label));
        value.unwrap().split_whitespace().next().unwrap().to_owned()
    }

    /// Expects a clean exit, and returns the log.
    #[track_caller]
    pub fn stop(mut self) -> String {
        self.signal(Signal::SIGTERM);
        eventually("the daemon has exited", || self.child.try_wait().unwrap().is_some());
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
        self.log()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.is_running.store(false, Relaxed);
        if std::thread::panicking() {
            let view = self.client("top").stdin(std::process::Stdio::null()).spawn();
            std::thread::sleep(std::time::Duration::from_millis(300));
            let _ = self.child.kill();
            let _ = view.map(|mut top| top.wait());
            eprintln!("{}", self.log());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
