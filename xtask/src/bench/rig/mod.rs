//! What every section stands on: a private namespace, scratch space, cgroups and the binaries.

pub mod cgroup;
pub mod container;
pub mod daemon;
pub mod display;
pub mod launch;
pub mod mount;
pub mod page_cache;
pub mod preload;
pub mod process;
pub mod stage;

use std::cell::{Cell, OnceCell};
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};

use self::cgroup::Cgroup;
use self::display::Display;
use self::mount::Mount;
use super::Options;
use super::cache::Cache;
use crate::shell::Run;
use crate::workspace;

pub struct Rig {
    pub options: Options,
    pub cache: Cache,
    helper: PathBuf,
    daemon: OnceCell<PathBuf>,
    display: OnceCell<Display>,
    /// A network namespace with nothing in it.
    no_network: File,
    /// The daemon sees what runs here, and nothing else.
    pub watched: Cgroup,
    pub unwatched: Cgroup,
    /// The daemon and its rivals.
    pub prefetchers: Cgroup,
    pub top: Cgroup,
    /// A tmpfs.
    scratch: Mount,
    directories_made: Cell<u32>,
    _lock: File,
}

impl Rig {
    pub fn new(options: Options) -> Result<Self> {
        let cache = Cache::open()?;
        let lock = File::create(cache.path("lock"))?;
        ensure!(lock.try_lock().is_ok(), "another benchmark uses {}", cache.path("").display());
        // Disks and loops are timed, so a debug build of this program will not do for them.
        let helper = binary(options.helper.as_deref(), "xtask")?;
        mount::enter_private_namespace()?;
        process::catch_interrupts()?;
        let top = Cgroup::top()?;
        Ok(Self {
            watched: top.child("watched")?,
            unwatched: top.child("unwatched")?,
            prefetchers: top.child("prefetchers")?,
            top,
            scratch: Mount::pseudo("tmpfs", &cache.directory("scratch")?)?,
            directories_made: Cell::new(0),
            options,
            cache,
            helper,
            daemon: OnceCell::new(),
            display: OnceCell::new(),
            no_network: empty_network()?,
            _lock: lock,
        })
    }

    /// The daemon's binary, built when it is first needed.
    pub fn daemon(&self) -> Result<&Path> {
        if let Some(path) = self.daemon.get() {
            return Ok(path);
        }
        let path = binary(self.options.daemon.as_deref(), "prefetchd")?;
        Ok(self.daemon.get_or_init(|| path))
    }

    /// Tells one binary's saved results from another's.
    pub fn daemon_digest(&self) -> Result<String> {
        Ok(format!("{:016x}", twox_hash::XxHash3_64::oneshot(&fs::read(self.daemon()?)?)))
    }

    /// The X server, started when it is first needed.
    pub fn display(&self) -> Result<&Display> {
        if let Some(display) = self.display.get() {
            return Ok(display);
        }
        let display = Display::start(self)?;
        Ok(self.display.get_or_init(|| display))
    }

    /// Makes the command enter a network namespace with no interface up, before its exec.
    pub fn disconnect(&self, command: &mut Command) -> Result<()> {
        let no_network = self.no_network.try_clone()?;
        // SAFETY: one system call, safe between fork and exec.
        unsafe { command.pre_exec(move || Ok(setns(&no_network, CloneFlags::CLONE_NEWNET)?)) };
        Ok(())
    }

    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn new_directory(&self, prefix: &str) -> Result<PathBuf> {
        self.directories_made.update(|made| made + 1);
        let path = self.scratch(&format!("{prefix}-{}", self.directories_made.get()));
        fs::create_dir(&path)?;
        Ok(path)
    }

    /// A hidden subcommand of the benchmark, in a process of its own.
    pub fn helper(&self, subcommand: &str) -> Command {
        let mut command = Command::new(&self.helper);
        command.args(["bench", subcommand]);
        command
    }
}

fn empty_network() -> Result<File> {
    let current = || File::open("/proc/self/ns/net");
    let machine = current()?;
    unshare(CloneFlags::CLONE_NEWNET)?;
    let empty = current()?;
    setns(machine, CloneFlags::CLONE_NEWNET)?;
    Ok(empty)
}

/// The binary that was asked for, or else a release build of the package.
fn binary(chosen: Option<&Path>, package: &str) -> Result<PathBuf> {
    if let Some(path) = chosen {
        return path.canonicalize().with_context(|| path.display().to_string());
    }
    workspace::cargo().args(["build", "--release", "--package", package]).run()?;
    Ok(workspace::target_dir().join("release").join(package))
}

/// A choice as the command line spells it.
pub fn name_of(choice: impl clap::ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Copies what is in one directory into another.
pub fn copy_tree(from: &Path, to: &Path) -> Result<()> {
    Command::new("cp").arg("-a").arg(from.join(".")).arg(to).run()
}
