//! Serves an image through FUSE as `MOUNT/disk`, with the read timing of a modelled device. Writes
//! take no time.
//!
//! Looking up `MOUNT/restore` restores a lazy volume. Looking up `MOUNT/log` starts a new log of
//! the reads, in the file `MOUNT.log`.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEntry, ReplyOpen, ReplyWrite,
    Request, WriteFlags,
};

use super::model::{Device, Model, OVERLAPPING_REQUESTS};
use crate::bench::rig::page_cache;

const DISK: INodeNo = INodeNo(2);
const ATTRIBUTES_LAST: Duration = Duration::from_secs(3600);
const QUEUE_DEPTH: u16 = 64;

#[derive(clap::Args)]
pub struct Args {
    model: Model,
    image: PathBuf,
    mount: PathBuf,
}

pub fn serve(args: &Args) -> Result<()> {
    let image = File::open(&args.image).with_context(|| args.image.display().to_string())?;
    // The default slack of 50 µs would be half of the ssd's latency.
    nix::sys::prctl::set_timerslack(1)?;
    let mut config = fuser::Config::default();
    // One head serves requests in the order that the scheduler chose.
    config.n_threads = Some(if args.model == Model::Hdd { 1 } else { OVERLAPPING_REQUESTS });
    let server = Server {
        // A read of the real disk would add its time to the model's.
        image: page_cache::lock_as_used(&image).context("cannot lock the image in memory")?,
        image_path: args.image.clone(),
        device: Mutex::new(Device::new(args.model)),
        epoch: Instant::now(),
        log_path: args.mount.with_extension("log"),
        log: Mutex::new(None),
    };
    Ok(fuser::mount(server, &args.mount, &config)?)
}

struct Server {
    image: &'static [u8],
    image_path: PathBuf,
    device: Mutex<Device>,
    epoch: Instant,
    log_path: PathBuf,
    log: Mutex<Option<File>>,
}

impl Server {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (kind, perm, size) = match ino {
            DISK => (FileType::RegularFile, 0o600, self.image.len() as u64),
            _ => (FileType::Directory, 0o500, 0),
        };
        FileAttr {
            ino,
            size,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        }
    }
}

impl fuser::Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without these the loop device would have one read in flight at a time.
        let accepted = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_background(QUEUE_DEPTH).is_ok()
            && config.set_congestion_threshold(QUEUE_DEPTH).is_ok();
        accepted.then_some(()).ok_or(io::Error::other("FUSE lacks asynchronous direct I/O"))
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.as_encoded_bytes() {
            b"disk" => return reply.entry(&ATTRIBUTES_LAST, &self.attributes(DISK), Generation(0)),
            b"restore" => self.device.lock().unwrap_or_else(PoisonError::into_inner).restore(),
            b"log" => match File::create(&self.log_path) {
                Ok(log) => *self.log.lock().unwrap_or_else(PoisonError::into_inner) = Some(log),
                Err(error) => return reply.error(Errno::from(error)),
            },
            _ => {}
        }
        reply.error(Errno::ENOENT);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&ATTRIBUTES_LAST, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        if let Some(log) = &mut *self.log.lock().unwrap_or_else(PoisonError::into_inner)
            && log.write_all(format!("{offset} {bytes}\n").as_bytes()).is_err()
        {
            return reply.error(Errno::EIO);
        }
        let mut device = self.device.lock().unwrap_or_else(PoisonError::into_inner);
        let done = device.read(self.epoch.elapsed().as_secs_f64(), offset, bytes);
        drop(device);
        let rest = self.image.get(offset as usize..).unwrap_or_default();
        let data = &rest[..rest.len().min(bytes as usize)];
        // The faults fall within the modelled delay.
        data.iter().step_by(4096).for_each(|byte| _ = std::hint::black_box(*byte));
        std::thread::sleep(Duration::from_secs_f64(done).saturating_sub(self.epoch.elapsed()));
        reply.data(data);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let image = File::options().write(true).open(&self.image_path);
        match image.and_then(|image| image.write_all_at(data, offset)) {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(Errno::from(error)),
        }
    }
}
