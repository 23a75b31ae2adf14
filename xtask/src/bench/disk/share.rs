//! A modelled network filesystem: a read-only FUSE view of a directory, in which every request
//! takes a round trip. As an NFS client does, the kernel keeps pages, and trusts names and
//! attributes for a minute.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, InitFlags,
    KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEntry, ReplyOpen, Request,
};

use super::Reads;
use crate::bench::rig::Rig;
use crate::bench::rig::mount::Mount;
use crate::bench::rig::process::{Job, field, wait_until};

const ROUND_TRIP: Duration = Duration::from_millis(1);
const BYTES_PER_SECOND: f64 = 125e6;
const OVERLAPPING_REQUESTS: u16 = 64;
const TRUSTED_FOR: Duration = Duration::from_secs(60);

/// The server, from the benchmark's side.
pub struct Share(Job);

impl Share {
    pub fn mount(rig: &Rig, directory: &Path, place: &Path) -> Result<(Self, Mount)> {
        let covered = place.metadata()?.dev();
        let mut server = Job::spawn(rig.helper("serve-share").args([directory, place]))?;
        wait_until("the share to mount", Duration::from_secs(20), || {
            server.has_ended()?;
            Ok(place.metadata()?.dev() != covered)
        })?;
        Ok((Self(server), Mount::adopt(place.to_owned())))
    }

    /// Its replies, each of which is one write to the kernel.
    pub fn reads(&self) -> Result<Reads> {
        let counts = fs::read_to_string(format!("/proc/{}/io", self.0.pid()))?;
        let count = |label| field(&counts, label).context("the kernel keeps no I/O counts");
        Ok(Reads { bytes: count("wchar:")? as u64, requests: count("syscw:")? as u64 })
    }
}

#[derive(clap::Args)]
pub struct Args {
    directory: PathBuf,
    mount: PathBuf,
}

pub fn serve(args: &Args) -> Result<()> {
    let mut config = fuser::Config::default();
    config.n_threads = Some(OVERLAPPING_REQUESTS.into());
    config.mount_options = vec![MountOption::RO, MountOption::Subtype("share".into())];
    let paths = Mutex::new(HashMap::from([(INodeNo::ROOT, args.directory.clone())]));
    Ok(fuser::mount(Server { paths }, &args.mount, &config)?)
}

struct Server {
    /// Of every inode that has been looked up.
    paths: Mutex<HashMap<INodeNo, PathBuf>>,
}

impl Server {
    fn path(&self, inode: INodeNo) -> io::Result<PathBuf> {
        let paths = self.paths.lock().unwrap_or_else(PoisonError::into_inner);
        paths.get(&inode).cloned().ok_or(io::Error::from_raw_os_error(libc::ESTALE))
    }

    /// Waits out the round trip, and finds the file that a request is about.
    fn receive(&self, inode: INodeNo, reply_bytes: u32) -> io::Result<PathBuf> {
        let transfer = Duration::from_secs_f64(f64::from(reply_bytes) / BYTES_PER_SECOND);
        std::thread::sleep(ROUND_TRIP + transfer);
        self.path(inode)
    }

    fn find(&self, parent: INodeNo, name: &OsStr) -> io::Result<FileAttr> {
        let directory = self.receive(parent, 0)?;
        let path = directory.join(name);
        match path.symlink_metadata() {
            Ok(found) => {
                let inode = INodeNo(found.ino());
                self.paths.lock().unwrap_or_else(PoisonError::into_inner).insert(inode, path);
                Ok(attributes(inode, &found))
            }
            // Inode 0 has the kernel remember that the name is missing.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Ok(attributes(INodeNo(0), &directory.metadata()?))
            }
            Err(error) => Err(error),
        }
    }

    fn list(&self, inode: INodeNo, from: u64, reply: &mut ReplyDirectory) -> io::Result<()> {
        // The whole listing costs one round trip.
        let path = if from == 0 { self.receive(inode, 0)? } else { self.path(inode)? };
        for (next, entry) in (1..).zip(fs::read_dir(path)?).skip(from as usize) {
            let entry = entry?;
            if reply.add(INodeNo(entry.ino()), next, kind(entry.file_type()?), entry.file_name()) {
                break;
            }
        }
        Ok(())
    }
}

impl fuser::Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let accepted = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS).is_ok()
            && config.set_max_background(OVERLAPPING_REQUESTS).is_ok()
            && config.set_congestion_threshold(OVERLAPPING_REQUESTS).is_ok();
        if accepted { Ok(()) } else { Err(io::Error::other("FUSE cannot overlap look-ups")) }
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.find(parent, name) {
            Ok(found) => reply.entry(&TRUSTED_FOR, &found, Generation(0)),
            Err(error) => reply.error(Errno::from(error)),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.receive(inode, 0).and_then(fs::symlink_metadata) {
            Ok(found) => reply.attr(&TRUSTED_FOR, &attributes(inode, &found)),
            Err(error) => reply.error(Errno::from(error)),
        }
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        match self.receive(inode, 0).and_then(fs::read_link) {
            Ok(target) => reply.data(target.as_os_str().as_bytes()),
            Err(error) => reply.error(Errno::from(error)),
        }
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        from: u64,
        mut reply: ReplyDirectory,
    ) {
        match self.list(inode, from, &mut reply) {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(Errno::from(error)),
        }
    }

    fn open(&self, _: &Request, inode: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        match self.receive(inode, 0) {
            Ok(_) => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
            Err(error) => reply.error(Errno::from(error)),
        }
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut buffer = vec![0; bytes as usize];
        let file = self.receive(inode, bytes).and_then(File::open);
        match file.and_then(|file| file.read_at(&mut buffer, offset)) {
            Ok(got) => reply.data(&buffer[..got]),
            Err(error) => reply.error(Errno::from(error)),
        }
    }
}

fn kind(file_type: fs::FileType) -> FileType {
    FileType::from_std(file_type).unwrap_or(FileType::RegularFile)
}

fn attributes(inode: INodeNo, file: &Metadata) -> FileAttr {
    let modified = file.modified().unwrap_or(UNIX_EPOCH);
    FileAttr {
        ino: inode,
        size: file.len(),
        blocks: file.blocks(),
        atime: modified,
        mtime: modified,
        ctime: modified,
        crtime: modified,
        kind: kind(file.file_type()),
        perm: file.mode() as u16 & 0o7777,
        nlink: file.nlink() as u32,
        uid: file.uid(),
        gid: file.gid(),
        rdev: 0,
        flags: 0,
        blksize: 4096,
    }
}
