//! Everyday work with all that it needs in memory.

use std::cell::Cell;
use std::fs;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::turns::{Side, States, Times, Wakefulness};
use crate::bench::cache::{Filesystem, empty_ext4};
use crate::bench::disk::DiskKind;
use crate::bench::report::{Report, Target};
use crate::bench::rig::Rig;
use crate::bench::rig::cgroup::Cgroup;
use crate::bench::rig::mount::Mount;
use crate::bench::rig::process::wait_until;
use crate::bench::rig::stage::Stage;

pub const EACH: Target = Target::AtMost(5.0);
pub const ON_AVERAGE: Target = Target::AtMost(2.0);
const LEARNING_RUNS: usize = 8;
/// Runs that a daemon sees between its start and the steady state.
const SETTLING_RUNS: usize = 2;
const TURN: Duration = Duration::from_secs(10);
const REDIS_SOCKET: &str = "/root/redis.socket";

#[derive(Clone, Copy)]
pub enum Task {
    Redis,
    GitStatus,
    Grep,
    ShellLoop,
    Pipe,
    Write,
}

use Task::*;

pub const FIVE_TASKS: [Task; 5] = [Redis, GitStatus, Grep, ShellLoop, Pipe];
const ALL_TASKS: [Task; 6] = [Redis, GitStatus, Grep, ShellLoop, Pipe, Write];

impl Task {
    pub fn name(self) -> String {
        match self {
            Redis => "redis",
            GitStatus => "git status",
            Grep => "grep",
            ShellLoop => "shell loop",
            Pipe => "pipe",
            Write => "large write",
        }
        .into()
    }

    /// `word` has not been used before, and is in the file /root/word so that grep succeeds.
    fn argv(self, word: &str) -> Vec<String> {
        let words = |line: &str| line.split(' ').map(String::from).collect();
        let shell = |script: &str| vec!["/bin/sh".into(), "-c".into(), script.into()];
        match self {
            Redis => {
                words(&format!("/usr/bin/redis-benchmark -s {REDIS_SOCKET} -t get -n 25000 -q"))
            }
            GitStatus => words("/usr/bin/git -C /usr/src/linux -c core.preloadIndex=false status"),
            Grep => words(&format!(
                "/usr/bin/grep -r {word} /usr/src/linux/include /usr/src/linux/arch /root/word"
            )),
            ShellLoop => {
                shell(&format!("for n in $(seq 150); do echo $n | sed s/$n/{word}$n/; done"))
            }
            Pipe => shell("dd if=/dev/zero bs=512 count=200000 | cat"),
            Write => words("/usr/bin/dd if=/dev/zero of=/mnt/written bs=64k count=8192"),
        }
    }
}

/// A stage of its own with Redis running on it, and daemons that have seen the tasks.
pub struct CachedWork<'a> {
    tasks: Cgroup,
    /// Dropping it ends the server.
    _redis: Cgroup,
    written: Mount,
    stage: Stage<'a>,
    words_used: Cell<u32>,
    pub states: States,
}

impl<'a> CachedWork<'a> {
    pub fn set_up(rig: &'a Rig) -> Result<Self> {
        let image = rig.cache.image(Filesystem::Ext4)?;
        let mut stage = Stage::new(rig, DiskKind::Own, Filesystem::Ext4, &image)?.elsewhere()?;
        stage.make_cold()?;
        let writable = rig.new_directory("written")?.join("image");
        empty_ext4(&writable, 1000)?;
        let written = Mount::image(&writable, &stage.root.join("mnt"))?;
        let redis = rig.watched.child("redis")?;
        start_redis(&stage, &redis)?;
        let mut work = Self {
            tasks: rig.watched.child("tasks")?,
            _redis: redis,
            written,
            stage,
            words_used: Cell::new(0),
            states: States::default(),
        };
        work.run(&ALL_TASKS)?;
        let lessons = rig.options.learning.map_or(LEARNING_RUNS, usize::from);
        work.states =
            States::default().teach(rig, "", lessons, || work.run(&ALL_TASKS).map(drop))?;
        Ok(work)
    }

    /// Runs each task once, and returns its name and seconds.
    pub fn run(&self, tasks: &[Task]) -> Result<Vec<(String, f64)>> {
        self.words_used.update(|used| used + 1);
        let word = format!("nowhere{:06}", self.words_used.get());
        fs::write(self.stage.home.join("word"), &word)?;
        let run = |&task: &Task| {
            let argv = task.argv(&word);
            let argv: Vec<_> = argv.iter().map(String::as_str).collect();
            let seconds = self.stage.start(&argv, &self.tasks)?.finish()?;
            if let Write = task {
                // Before the kernel writes it back, in the middle of another task.
                fs::remove_file(self.written.path().join("written"))?;
            }
            Ok((task.name(), seconds))
        };
        tasks.iter().map(run).collect()
    }
}

fn start_redis(stage: &Stage, cgroup: &Cgroup) -> Result<()> {
    let argv = ["/usr/bin/redis-server", "--port", "0", "--unixsocket", REDIS_SOCKET, "--save", ""];
    let mut starter = stage.start(
        &[&argv[..], &["--daemonize", "yes", "--pidfile", "/root/redis.pid"]].concat(),
        cgroup,
    )?;
    wait_until("Redis to listen", Duration::from_secs(30), || {
        Ok(starter.has_ended()? && stage.home.join("redis.socket").exists())
    })?;
    starter.leave_running();
    Ok(())
}

pub fn steady(rig: &Rig, work: &CachedWork, report: &mut Report) -> Result<()> {
    compare(rig, work, report, "Steady", rig.options.scaled(SETTLING_RUNS, 1))
}

pub fn restart(rig: &Rig, work: &CachedWork, report: &mut Report) -> Result<()> {
    compare(rig, work, report, "After a start", 0)
}

/// Every side has the same `settling_runs` before its turn is timed, daemon or not.
fn compare(
    rig: &Rig,
    work: &CachedWork,
    report: &mut Report,
    case: &str,
    settling_runs: usize,
) -> Result<()> {
    let mut states = work.states.clone();
    let mut times = Times::default();
    let mut wakefulness = Wakefulness::default();
    for side in Side::turns(rig, 6) {
        states.take_turn(rig, side, "", |daemon| {
            (0..settling_runs).try_for_each(|_| work.run(&ALL_TASKS).map(drop))?;
            wakefulness.during(side, daemon, || {
                let start = Instant::now();
                while start.elapsed() < TURN {
                    times.add(side, work.run(&ALL_TASKS)?);
                }
                Ok(())
            })
        })?;
    }
    times.report_each(report, case, EACH)?;
    times.report_mean(report, case, &FIVE_TASKS.map(Task::name), ON_AVERAGE)?;
    wakefulness.report(report, case)
}
