//! Launches of subject.c.

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

use super::{Daemon, Lab, USED, run};

/// Static, so that it runs in any chroot.
static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let binary = Path::new(env!("CARGO_TARGET_TMPDIR")).join("subject");
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/daemon/lab/subject.c");
    run(Command::new("cc").args(["-static", "-Wall", "-Werror", source, "-o"]).arg(&binary));
    binary
});

#[derive(Clone, Default)]
pub struct Orders(Vec<u8>);

impl Orders {
    /// Reads [`USED`] of each file.
    pub fn reading(files: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        files
            .into_iter()
            .fold(Self::default(), |orders, file| orders.with("read", file).pages(USED))
    }

    /// Reads the first page of each file.
    pub fn glancing_at(files: &[PathBuf]) -> Self {
        files.iter().fold(Self::default(), |orders, file| orders.with("read", file).pages(0..1))
    }

    pub fn with(self, order: &str, operand: impl AsRef<OsStr>) -> Self {
        self.word(order).word(operand)
    }

    pub fn pages(self, pages: Range<usize>) -> Self {
        self.word(pages.start.to_string()).word(pages.end.to_string())
    }

    pub fn then(self, rest: Self) -> Self {
        Self([self.0, rest.0].concat())
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn word(mut self, word: impl AsRef<OsStr>) -> Self {
        self.0.extend(word.as_ref().as_encoded_bytes().iter().chain(b"\0"));
        self
    }
}

#[derive(Clone)]
pub struct Subject<'a> {
    lab: &'a Lab,
    pub path: PathBuf,
    user: u32,
}

impl<'a> Subject<'a> {
    pub fn install(lab: &'a Lab, path: PathBuf) -> Self {
        std::fs::copy(&*BINARY, &path).unwrap();
        Self::at(lab, path)
    }

    /// Anything that ends up running the subject.
    pub fn at(lab: &'a Lab, path: PathBuf) -> Self {
        Self { lab, path, user: 0 }
    }

    pub fn as_user(&self, user: u32) -> Self {
        Self { user, ..self.clone() }
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.current_dir("/").uid(self.user).stdin(Stdio::piped()).stdout(Stdio::piped());
        self.lab.cgroup.admit(&mut command);
        command
    }

    /// A launch that has asked for nothing yet, and that the daemon has heard of.
    pub fn start(&self) -> Launch {
        self.start_by(&mut self.command())
    }

    pub fn start_by(&self, command: &mut Command) -> Launch {
        let mut launch = Launch::of(command);
        launch.tell(Orders::default());
        self.lab.await_reaction();
        launch
    }

    /// A launch that has asked for nothing yet, and for which the daemon has done all that it will.
    pub fn hold(&self, daemon: &Daemon) -> Launch {
        let launch = self.start();
        daemon.settle();
        launch
    }

    #[track_caller]
    pub fn run(&self, orders: Orders) {
        self.start().finish(orders);
    }
}

/// Killed when dropped.
pub struct Launch(Child);

impl Launch {
    pub fn of(command: &mut Command) -> Self {
        Self(command.spawn().unwrap())
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// Returns once they have been carried out.
    #[track_caller]
    pub fn tell(&mut self, orders: Orders) {
        self.0.stdin.as_mut().unwrap().write_all(&orders.word("done").0).unwrap();
        self.0.stdout.as_mut().unwrap().read_exact(&mut [0]).expect("the subject failed");
    }

    #[track_caller]
    pub fn finish(mut self, orders: Orders) {
        self.tell(orders);
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for Launch {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
