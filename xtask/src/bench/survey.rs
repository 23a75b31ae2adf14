//! What is found out once about each program: a used home directory, the files that vmtouch is
//! given, what preload can learn, and the parts of the disk that it uses.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::NixPath;
use nix::errno::Errno;

use super::cache::Filesystem;
use super::disk::DiskKind;
use super::disk::floor::Extents;
use super::programs::{ALL, FIVE_AND_BUILD, Program};
use super::rig::preload::{self, Preload};
use super::rig::process::pause;
use super::rig::stage::Stage;
use super::rig::{Rig, copy_tree, name_of};

pub struct Survey(PathBuf);

impl Survey {
    pub fn of(rig: &Rig) -> Result<Self> {
        let image = rig.cache.image(Filesystem::Ext4)?;
        let build = |directory: &Path| {
            fs::create_dir(directory)?;
            let mut stage = Stage::new(rig, DiskKind::Own, Filesystem::Ext4, &image)?;
            stage.make_cold()?;
            furnish_home(rig, &stage)?;
            Self(directory.to_owned()).take(rig, &stage)
        };
        rig.cache.entry("survey", build).map(Self)
    }

    /// The files that a launch opens, in order, each ended by a zero byte.
    pub fn file_list(&self, program: Program) -> PathBuf {
        self.0.join(format!("{}.files", name_of(program)))
    }

    /// What a cold launch reads of the ext4 image when the kernel reads nothing ahead.
    pub fn used_extents(rig: &Rig, program: Program) -> Result<Extents> {
        let log = rig.cache.entry(&format!("survey/{}.reads", name_of(program)), |log| {
            let image = rig.cache.image(Filesystem::Ext4)?;
            let mut stage = Stage::new(rig, DiskKind::Ssd, Filesystem::Ext4, &image)?;
            stage.make_cold_for(program)?;
            let reads = stage.disk.log_exact_reads()?;
            stage.launch_program(program, &rig.unwatched)?;
            Ok(fs::copy(reads, log).map(drop)?)
        })?;
        Extents::load(&log)
    }

    pub fn preload_state(&self) -> PathBuf {
        self.0.join("preload.state")
    }

    fn take(&self, rig: &Rig, stage: &Stage) -> Result<()> {
        let programs: Vec<_> = ALL.into_iter().filter(|&it| has_rivals(it)).collect();
        let mut warm_seconds = Vec::new();
        for &program in &programs {
            stage.launch_program(program, &rig.unwatched)?;
            let opens = watch_opens(&stage.root).context("cannot use fanotify")?;
            warm_seconds.push(stage.launch_program(program, &rig.unwatched)?.seconds);
            fs::write(self.file_list(program), opened_files(opens)?.join(&0))?;
        }
        let preload = Preload::start(rig, &self.preload_state(), 50)?;
        for (program, seconds) in programs.into_iter().zip(warm_seconds) {
            show_to_preload(rig, stage, program, seconds)?;
        }
        pause(preload::CYCLE * 2)?;
        fs::copy(preload.stop()?, self.preload_state())?;
        Ok(())
    }
}

/// vmtouch and preload are told of the image alone, not of what is mounted inside it.
pub fn has_rivals(program: Program) -> bool {
    program != Program::Snap
}

/// Runs to its own end each program that keeps something in a home directory.
fn furnish_home(rig: &Rig, stage: &Stage) -> Result<()> {
    let firefox = ["/usr/bin/firefox-esr", "--headless", "--screenshot", "about:blank"];
    for argv in FIVE_AND_BUILD.map(Program::argv).into_iter().chain([&firefox[..]]) {
        stage.launch(argv, &rig.unwatched)?;
    }
    copy_tree(&stage.home, &rig.cache.home())
}

/// preload notes a process's maps once, and only if it lasts. So the launch is held still as near
/// to its end as it can be caught.
fn show_to_preload(rig: &Rig, stage: &Stage, program: Program, warm_seconds: f64) -> Result<()> {
    for share in [0.8, 0.65, 0.5, 0.3, 0.1] {
        let mut launch = stage.start_program(program, &rig.unwatched)?;
        pause(Duration::from_secs_f64(warm_seconds * share))?;
        rig.unwatched.freeze(true)?;
        let held = pause(preload::CYCLE * 4).and_then(|()| Ok(!launch.has_ended()?));
        rig.unwatched.freeze(false)?;
        launch.finish()?;
        if held? {
            return Ok(());
        }
    }
    bail!("{} ends too soon for preload to see it", name_of(program))
}

fn watch_opens(mount: &Path) -> Result<File> {
    let flags = libc::FAN_CLOEXEC | libc::FAN_NONBLOCK | libc::FAN_UNLIMITED_QUEUE;
    // SAFETY: fanotify_init takes no pointers.
    let group = Errno::result(unsafe { libc::fanotify_init(flags, libc::O_RDONLY as u32) })?;
    // SAFETY: the descriptor is new, and nothing else owns it.
    let group = unsafe { File::from_raw_fd(group) };
    let (how, fd) = (libc::FAN_MARK_ADD | libc::FAN_MARK_MOUNT, group.as_raw_fd());
    Errno::result(mount.with_nix_path(|path| {
        // SAFETY: the path is a C string that outlives the call.
        unsafe { libc::fanotify_mark(fd, how, libc::FAN_OPEN, libc::AT_FDCWD, path.as_ptr()) }
    })?)?;
    Ok(group)
}

fn opened_files(mut group: File) -> Result<Vec<Vec<u8>>> {
    const FD_AT: usize = std::mem::offset_of!(libc::fanotify_event_metadata, fd);
    let mut event = [0; size_of::<libc::fanotify_event_metadata>()];
    let mut paths = Vec::new();
    loop {
        match group.read_exact(&mut event) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(paths),
            outcome => outcome?,
        }
        let fd = Errno::result(i32::from_ne_bytes(event[FD_AT..FD_AT + 4].try_into()?))?;
        // SAFETY: each event brings a descriptor that its reader must close.
        let _file = unsafe { OwnedFd::from_raw_fd(fd) };
        let path = fs::read_link(format!("/proc/self/fd/{fd}"))?.into_os_string().into_vec();
        if !paths.contains(&path) {
            paths.push(path);
        }
    }
}
