//! Synthetic loads. Each runs in a process of its own, and prints one figure.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::hint::black_box;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, raise};

use super::cache::create_numbered;
use super::loader::Loader;
use super::rig::Rig;
use super::rig::cgroup::Cgroup;
use super::rig::process::Job;
use super::tree::BULK_BYTES;

const READERS: u64 = 4;
const READ_BYTES: usize = 128 << 10;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub enum Workload {
    /// Opens and closes numbered files in turn, at a rate or flat out. Seconds in all.
    Opens { directory: PathBuf, files: u64, opens: u64, per_second: Option<f64> },
    /// Reads a cached page over and over. Seconds in all.
    CachedReads { file: PathBuf, reads: u64 },
    /// Makes the cheapest system call. Seconds in all.
    SystemCalls { calls: u64 },
    /// Reads the files that a list names, one on each line. Seconds in all.
    ReadFiles { list: PathBuf },
    /// Maps files and copies them in order. Seconds in all.
    Load(Loader),
    /// Reads two pages of each mebibyte of a file, in no order, as a database does. Seconds in all.
    LookUps { file: PathBuf, has_writers: bool },
    /// Stops itself, and does this once it is resumed: a process that started long before.
    Held(Box<Workload>),
    /// Keeps the disk's queue full with direct reads at random places. Seconds in all.
    Saturate { file: PathBuf, reads: u64 },
    /// Holds memory, and keeps the start of a file in use, until it is killed.
    Hog { anonymous_bytes: usize, file: PathBuf, file_bytes: u64 },
    /// Runs new executables on new files, and deletes both later, until it is killed.
    Storm { directory: PathBuf },
}

pub struct Running {
    job: Job,
    result: PathBuf,
}

impl Running {
    pub fn finish(mut self) -> Result<f64> {
        self.job.wait(Duration::from_secs(600))?;
        fs::read_to_string(&self.result)?.trim().parse().context("a workload printed no figure")
    }

    /// Lets a held workload begin.
    pub fn resume(self) -> Result<Self> {
        self.job.resume()?;
        Ok(self)
    }

    pub fn has_ended(&mut self) -> Result<bool> {
        self.job.has_ended()
    }

    pub fn ensure_alive(&mut self) -> Result<()> {
        ensure!(!self.job.has_ended()?, "a workload ended early");
        Ok(())
    }
}

impl Workload {
    pub fn start(&self, rig: &Rig, cgroup: &Cgroup) -> Result<Running> {
        let result = rig.new_directory("workload")?.join("result");
        let mut command = rig.helper("work");
        command.arg(serde_json::to_string(self)?).stdout(File::create(&result)?);
        cgroup.admit(&mut command)?;
        Ok(Running { job: Job::spawn(&mut command)?, result })
    }

    /// Starts the process, which then waits for [`Running::resume`].
    pub fn hold(&self, rig: &Rig, cgroup: &Cgroup) -> Result<Running> {
        let mut running = Self::Held(Box::new(self.clone())).start(rig, cgroup)?;
        running.job.await_stop()?;
        Ok(running)
    }

    pub fn read_files(rig: &Rig, files: &[PathBuf]) -> Result<Self> {
        let list = rig.new_directory("list")?.join("files");
        let lines: Vec<_> = files.iter().map(|file| file.as_os_str().as_bytes()).collect();
        fs::write(&list, lines.join(&b'\n'))?;
        Ok(Self::ReadFiles { list })
    }

    pub fn time(&self, rig: &Rig, cgroup: &Cgroup) -> Result<f64> {
        self.start(rig, cgroup)?.finish()
    }
}

/// The other end of [`Workload::start`].
pub fn perform(description: &str) -> Result<()> {
    println!("{}", seconds_for(serde_json::from_str(description)?)?);
    Ok(())
}

fn seconds_for(workload: Workload) -> Result<f64> {
    let start = Instant::now();
    match workload {
        Workload::Held(workload) => {
            raise(Signal::SIGSTOP)?;
            return seconds_for(*workload);
        }
        Workload::ReadFiles { list } => {
            for path in fs::read(list)?.split(|&byte| byte == b'\n') {
                black_box(fs::read(OsStr::from_bytes(path))?);
            }
        }
        Workload::Opens { directory, files, opens, per_second } => {
            open_in_turn(&directory, files, opens, per_second)?;
        }
        Workload::CachedReads { file, reads } => {
            let (file, mut page) = (File::open(file)?, [0; 4096]);
            (0..reads).try_for_each(|_| file.read_exact_at(&mut page, 0))?;
        }
        Workload::SystemCalls { calls } => (0..calls).for_each(|_| {
            black_box(nix::unistd::getppid());
        }),
        Workload::Load(loader) => loader.run()?,
        Workload::LookUps { file, has_writers } => look_up(&file, has_writers)?,
        Workload::Saturate { file, reads } => saturate(&file, reads)?,
        Workload::Hog { anonymous_bytes, file, file_bytes } => {
            hog(anonymous_bytes, &file, file_bytes)?;
        }
        Workload::Storm { directory } => storm(&directory)?,
    }
    Ok(start.elapsed().as_secs_f64())
}

/// A thousand files to a directory.
pub fn numbered(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{}/{}", number / 1000, number % 1000))
}

fn open_in_turn(directory: &Path, files: u64, opens: u64, per_second: Option<f64>) -> Result<()> {
    // A short loop does not pay for formatting its paths.
    let ready: Vec<_> = (0..files.min(1000)).map(|number| numbered(directory, number)).collect();
    let start = Instant::now();
    for count in 0..opens {
        let number = count % files;
        match ready.get(number as usize) {
            Some(path) => File::open(path)?,
            None => File::open(numbered(directory, number))?,
        };
        if let Some(rate) = per_second.filter(|_| count % 256 == 0) {
            let due = Duration::from_secs_f64(count as f64 / rate);
            std::thread::sleep(due.saturating_sub(start.elapsed()));
        }
    }
    Ok(())
}

fn look_up(file: &Path, has_writers: bool) -> Result<()> {
    let file = File::options().read(true).write(has_writers).open(file)?;
    let mut places: Vec<_> = (0..file.metadata()?.len()).step_by(512 << 10).collect();
    fastrand::Rng::with_seed(0).shuffle(&mut places);
    Ok(places.into_iter().try_for_each(|offset| file.read_exact_at(&mut [0], offset))?)
}

fn saturate(file: &Path, reads: u64) -> Result<()> {
    #[repr(align(4096))]
    struct Aligned([u8; READ_BYTES]);

    let file = &File::options().read(true).custom_flags(libc::O_DIRECT).open(file)?;
    let reader = |seed| {
        let (mut random, mut buffer) = (fastrand::Rng::with_seed(seed), Aligned([0; READ_BYTES]));
        (0..reads / READERS).try_for_each(|_| {
            let offset = random.u64(..BULK_BYTES / READ_BYTES as u64) * READ_BYTES as u64;
            file.read_exact_at(&mut buffer.0, offset)
        })
    };
    std::thread::scope(|scope| {
        let readers: Vec<_> = (0..READERS).map(|seed| scope.spawn(move || reader(seed))).collect();
        readers.into_iter().try_for_each(|it| Ok(it.join().ok().context("a reader panicked")??))
    })
}

fn hog(anonymous_bytes: usize, file: &Path, file_bytes: u64) -> Result<()> {
    let (mut memory, file) = (vec![1u8; anonymous_bytes], File::open(file)?);
    loop {
        memory.iter_mut().step_by(4096).for_each(|byte| *byte = black_box(*byte));
        for offset in (0..file_bytes).step_by(4096) {
            file.read_exact_at(&mut [0], offset)?;
        }
        std::thread::sleep(Duration::from_millis(200));
    }
}

fn storm(directory: &Path) -> Result<()> {
    const FILES_PER_EXEC: u64 = 20;
    const LIVE_FILES: u64 = 20_000;
    for first in (0..).step_by(FILES_PER_EXEC as usize) {
        for number in first..first + FILES_PER_EXEC {
            create_numbered(directory, number)?.set_len(4096)?;
            if let Some(old) = number.checked_sub(LIVE_FILES) {
                let old = numbered(directory, old);
                fs::remove_file(&old)?;
                let _ = old.parent().map(fs::remove_dir);
            }
        }
        let program = numbered(directory, first);
        fs::copy("/bin/cat", &program)?;
        let inputs = (first + 1..first + FILES_PER_EXEC).map(|number| numbered(directory, number));
        let status = Command::new(program).args(inputs).stdout(Stdio::null()).status()?;
        ensure!(status.success(), "a copy of cat ended with {status}");
    }
    Ok(())
}
