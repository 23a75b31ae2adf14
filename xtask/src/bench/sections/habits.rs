//! What it costs to keep many habits warm, when there is next to nothing to read.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::bench::chosen;
use crate::bench::report::{Report, Target, mean};
use crate::bench::rig::daemon::{Build, Daemon};
use crate::bench::rig::mount::Mount;
use crate::bench::rig::process::{Job, pause};
use crate::bench::rig::{Rig, name_of, page_cache};
use crate::bench::sections::MEGABYTE;
use crate::debian;
use crate::shell::Run;

const HABITS: usize = 30;
const FILES_EACH: usize = 200;
const FILE_BYTES: usize = 16 << 10;
const LEARNING_LAUNCHES: usize = 5;
/// Shares no factor with [`HABITS`], so every habit has its turn.
const STRIDE: usize = 7;
const SECONDS_BETWEEN_MOUNTS: usize = 4;
/// For the first rounds of anticipation, which look at every file once.
const SETTLING: Duration = Duration::from_secs(12);
/// The long run has this many periods. The first is for the daemon's tables to fill.
const PERIODS: usize = 6;

#[derive(clap::Args)]
pub struct Args {
    /// Parts to run [default: all but `long`]
    #[arg(value_delimiter = ',')]
    parts: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// A launch each second
    Alone,
    /// The same, while an unrelated filesystem comes and goes
    Mounts,
    /// The same, while one of the habits' files is evicted each second
    Evictions,
    /// The same and a new command line each second, for thirty minutes
    Long,
}

impl Args {
    pub fn run(&self, rig: &Rig, report: &mut Report) -> Result<()> {
        debian::install(&["linux-perf", "vmtouch"])?;
        let _tracing = Mount::pseudo("tracefs", &rig.new_directory("tracing")?)?;
        let habits = Habits::prepare(rig)?;
        report.heading("Habits")?;
        for part in chosen(&self.parts, &[Part::Alone, Part::Mounts, Part::Evictions]) {
            report.attempt(&name_of(part), |report| match part {
                Part::Long => habits.check_growth(report),
                _ => habits.check_cost(part, report),
            })?;
        }
        Ok(())
    }
}

struct Habits<'a> {
    rig: &'a Rig,
    directory: PathBuf,
}

struct Cost {
    percent_of_a_core: f64,
    opens_per_second: f64,
}

impl<'a> Habits<'a> {
    fn prepare(rig: &'a Rig) -> Result<Self> {
        let directory = rig.cache.entry("habits", |directory| {
            for habit in 0..HABITS {
                fs::create_dir_all(directory.join(habit.to_string()))?;
                fs::copy("/bin/cat", program(directory, habit))?;
                files(directory, habit).try_for_each(|file| fs::write(file, [1; FILE_BYTES]))?;
            }
            Command::new("sync").arg("--file-system").arg(directory).run()
        })?;
        Ok(Self { rig, directory })
    }

    fn launch(&self, habit: usize) -> Result<()> {
        self.launch_on(habit, files(&self.directory, habit))
    }

    fn launch_on(&self, habit: usize, files: impl IntoIterator<Item = PathBuf>) -> Result<()> {
        let mut command = Command::new(program(&self.directory, habit));
        command.args(files).stdout(Stdio::null());
        self.rig.watched.admit(&mut command)?;
        Job::spawn(&mut command)?.wait(Duration::from_secs(60))
    }

    /// A new daemon that has learned every habit, with all their files cached. Each habit's first
    /// file can be evicted, and the others stay until the holder ends.
    fn teach(&self, build: Build) -> Result<(Daemon, Job)> {
        let all = || (0..HABITS).flat_map(|habit| files(&self.directory, habit));
        all().try_for_each(|file| page_cache::evict(&File::open(file)?))?;
        let daemon = Daemon::start_build(self.rig, build, "", None)?;
        for habit in (0..HABITS).cycle().take(LEARNING_LAUNCHES * HABITS) {
            self.launch(habit)?;
            pause(Duration::from_millis(40))?;
        }
        // Some machines reclaim idle pages even when memory is free.
        let held = (0..HABITS).flat_map(|habit| files(&self.directory, habit).skip(1));
        let holder = Job::spawn(Command::new("vmtouch").args(["-q", "-l"]).args(held))?;
        pause(SETTLING)?;
        Ok((daemon, holder))
    }

    /// Launches a habit each second, with the disturbance of `part`.
    fn work(&self, part: Part, seconds: usize) -> Result<()> {
        let (start, point) = (Instant::now(), self.rig.new_directory("unrelated")?);
        for second in 0..seconds {
            self.launch(second * STRIDE % HABITS)?;
            if part == Part::Long {
                // Command lines that never come back are what fills the daemon's tables.
                let habit = fastrand::usize(..HABITS);
                let mut shuffled: Vec<_> = files(&self.directory, habit).collect();
                fastrand::shuffle(&mut shuffled);
                self.launch_on(habit, shuffled)?;
            }
            if part == Part::Mounts && second % SECONDS_BETWEEN_MOUNTS == 0 {
                let mount = Mount::pseudo("tmpfs", &point)?;
                // So that the daemon finds it in the mount table.
                pause(Duration::from_millis(500))?;
                mount.unmount()?;
            }
            if part == Part::Evictions {
                // Its habit's turn is still far off, so it is for anticipation to read again.
                let habit = (second + HABITS / 2) * STRIDE % HABITS;
                let first = files(&self.directory, habit).next().context("a habit has files")?;
                page_cache::evict(&File::open(first)?)?;
            }
            pause(Duration::from_secs(second as u64 + 1).saturating_sub(start.elapsed()))?;
        }
        Ok(())
    }

    fn cost(&self, part: Part, build: Build) -> Result<Cost> {
        let (daemon, _holder) = self.teach(build)?;
        let seconds = self.rig.options.scaled(60, 30);
        let counts = self.rig.scratch("opens");
        let mut perf = Command::new("perf");
        perf.args(["stat", "-x,", "-e", "syscalls:sys_enter_openat,syscalls:sys_enter_openat2"]);
        perf.arg("-o").arg(&counts).args(["-p", &daemon.pid().to_string()]);
        let mut perf = Job::spawn(perf.args(["--", "sleep", &seconds.to_string()]))?;
        let before = daemon.cpu_seconds()?;
        self.work(part, seconds)?;
        let percent_of_a_core = (daemon.cpu_seconds()? - before) / seconds as f64 * 100.0;
        perf.wait(Duration::from_secs(10))?;
        let counts = fs::read_to_string(counts)?;
        let opens = counts.lines().filter_map(|line| line.split(',').next()?.parse::<f64>().ok());
        let opens = opens.reduce(|a, b| a + b).with_context(|| format!("perf says: {counts}"))?;
        Ok(Cost { percent_of_a_core, opens_per_second: opens / seconds as f64 })
    }

    fn check_cost(&self, part: Part, report: &mut Report) -> Result<()> {
        let ours = self.cost(part, Build::Current)?;
        let baseline = self.rig.options.baseline.as_ref().map(|_| self.cost(part, Build::Baseline));
        let baseline = baseline.transpose()?;
        let mut check = |what, figure: fn(&Cost) -> f64, unit, most| {
            let note = baseline.as_ref().map(|it| format!("baseline {:.2}{unit}", figure(it)));
            let what = format!("{}: {what}", name_of(part));
            report.check(
                &what,
                figure(&ours),
                unit,
                Target::AtMost(most),
                &note.unwrap_or_default(),
            )
        };
        check("share of a core", |cost| cost.percent_of_a_core, "%", 0.3)?;
        check("opens", |cost| cost.opens_per_second, "/s", 100.0)
    }

    fn check_growth(&self, report: &mut Report) -> Result<()> {
        let (daemon, _holder) = self.teach(Build::Current)?;
        let (mut cpu_percents, mut megabytes) = (Vec::new(), Vec::new());
        let minutes_each = self.rig.options.scaled(5, 1);
        for _ in 0..PERIODS * minutes_each {
            let before = daemon.cpu_seconds()?;
            self.work(Part::Long, 60)?;
            cpu_percents.push((daemon.cpu_seconds()? - before) / 60.0 * 100.0);
            megabytes.push(daemon.memory_bytes()? / MEGABYTE);
        }
        for (what, samples, unit) in [("CPU", cpu_percents, "%"), ("memory", megabytes, " MB")] {
            let periods: Vec<_> = samples.chunks(minutes_each).map(mean).collect();
            let growth = (periods[PERIODS - 1] / periods[1] - 1.0) * 100.0;
            let note = periods.iter().map(|it| format!("{it:.2}{unit}")).collect::<Vec<_>>();
            let what = format!("long: {what} in the last period, over the second");
            report.check(&what, growth, "%", Target::AtMost(10.0), &note.join(", "))?;
        }
        Ok(())
    }
}

fn program(directory: &Path, habit: usize) -> PathBuf {
    directory.join(format!("{habit}/program-{habit}"))
}

fn files(directory: &Path, habit: usize) -> impl Iterator<Item = PathBuf> {
    (0..FILES_EACH).map(move |file| directory.join(format!("{habit}/{file}")))
}
