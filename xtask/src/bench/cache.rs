//! What is built once and kept: a Debian tree, and filesystem images of it.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::programs::{INPUTS, PACKAGES};
use super::rig::mount::Mount;
use super::rig::process::check_interrupt;
use super::rig::{copy_tree, name_of};
use super::workload::numbered;
use crate::shell::{Run, remove_tree, step};
use crate::{debian, workspace};

const IMAGE_BYTES: u64 = 4 << 30;
/// A large file in the image, for programs that only want to keep the disk or memory busy.
pub const BULK: &str = "srv/bulk";
pub const BULK_BYTES: u64 = 256 << 20;
/// Small files in the image, numbered from zero.
pub const POOL: &str = "srv/pool";
pub const POOL_FILES: u64 = 4000;
const POOL_FILE_BYTES: u64 = 32 << 10;
pub const MANY_FILES: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Filesystem {
    Ext4,
    Xfs,
    Btrfs,
}

pub struct Cache(PathBuf);

impl Cache {
    pub fn open() -> Result<Self> {
        let path = std::env::var_os("PREFETCHD_BENCH_DIR")
            .map_or_else(|| workspace::target_dir().join("bench"), PathBuf::from);
        fs::create_dir_all(&path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self(path.canonicalize()?))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    pub fn directory(&self, name: &str) -> Result<PathBuf> {
        fs::create_dir_all(self.path(name))?;
        Ok(self.path(name))
    }

    /// A home directory in which each program has run before.
    pub fn home(&self) -> PathBuf {
        self.path("home")
    }

    /// Builds a missing entry under another name, so that a failure leaves no half of one.
    pub fn entry(&self, name: &str, build: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
        let (path, partial) = (self.path(name), self.path(&format!("{name}.partial")));
        if !path.exists() {
            step(format!("building {}", path.display()));
            remove_tree(&partial)?;
            build(&partial).with_context(|| format!("cannot build {}", path.display()))?;
            fs::rename(partial, &path)?;
        }
        Ok(path)
    }

    fn tree(&self) -> Result<PathBuf> {
        let tree = self.entry("root", bootstrap)?;
        self.entry(&format!("root/{POOL}"), |pool| add_inputs(&tree, pool))?;
        Ok(tree)
    }

    /// A rival from the Debian tree, which need not be installed on this machine.
    pub fn tool(&self, path: &str) -> Result<Command> {
        let tree = self.tree()?;
        let libraries = tree.join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH));
        let loader = fs::read_dir(&libraries)?
            .flatten()
            .find(|entry| entry.file_name().as_encoded_bytes().starts_with(b"ld-linux"))
            .context("the Debian tree has no dynamic loader")?;
        let mut command = Command::new(loader.path());
        command.arg("--library-path").arg(libraries).arg(tree.join(path));
        Ok(command)
    }

    pub fn image(&self, filesystem: Filesystem) -> Result<PathBuf> {
        let name = name_of(filesystem);
        self.entry(&format!("{name}.img"), |image| {
            let tree = self.tree()?;
            debian::install(&["e2fsprogs", "xfsprogs", "btrfs-progs"])?;
            File::create(image)?.set_len(IMAGE_BYTES)?;
            let mut mkfs = Command::new(format!("mkfs.{name}"));
            if filesystem == Filesystem::Ext4 {
                mkfs.args(["-q", "-d"]).arg(tree).arg(image).run()?;
            } else {
                mkfs.arg("-q").arg(image).run()?;
                let mount = Mount::image(image, &self.path("mnt"))?;
                copy_tree(&tree, mount.path())?;
                mount.unmount()?;
            }
            Ok(File::open(image)?.sync_all()?)
        })
    }

    /// A copy that no daemon has seen.
    pub fn image_copy(&self, filesystem: Filesystem) -> Result<PathBuf> {
        self.entry(&format!("{}-copy.img", name_of(filesystem)), |copy| {
            Command::new("cp").arg(self.image(filesystem)?).arg(copy).run()?;
            Ok(File::open(copy)?.sync_all()?)
        })
    }

    /// An ext4 image with this many numbered files of one page, all holes.
    pub fn many_files(&self, count: u64) -> Result<PathBuf> {
        self.entry(&format!("files-{count}.img"), |image| {
            empty_ext4(image, count + count / 4 + 1000)?;
            let mount = Mount::image(image, &self.path("mnt"))?;
            for number in 0..count {
                check_interrupt()?;
                create_numbered(mount.path(), number)?.set_len(4096)?;
            }
            mount.unmount()
        })
    }
}

pub fn empty_ext4(image: &Path, inodes: u64) -> Result<()> {
    File::create(image)?.set_len(IMAGE_BYTES)?;
    Command::new("mkfs.ext4").args(["-q", "-N", &inodes.to_string()]).arg(image).run()
}

pub fn create_numbered(directory: &Path, number: u64) -> Result<File> {
    let path = numbered(directory, number);
    Ok(File::create(&path).or_else(|_| {
        fs::create_dir_all(path.parent().unwrap_or(directory))?;
        File::create(&path)
    })?)
}

fn bootstrap(tree: &Path) -> Result<()> {
    // The image is read-only, so the three rules that name their source must follow VPATH too.
    const FETCH_LUA: &str = "cd /usr/src && mkdir lua && \
        sed -i 's/^deb /deb-src /' /etc/apt/sources.list && apt-get -qq update && \
        apt-get -qq source --download-only lua5.4 && \
        tar -xf lua5.4_*.orig.tar.gz -C lua --strip-components=1 && \
        sed -i 's/-c l[a-z]*[.]c$/-c $</' lua/src/Makefile";
    debian::bootstrap(tree, &[&PACKAGES[..], &["preload", "vmtouch"]].concat())?;
    Command::new("chroot").arg(tree).args(["sh", "-c", FETCH_LUA]).run()
}

fn add_inputs(tree: &Path, pool: &Path) -> Result<()> {
    for (name, text) in INPUTS {
        fs::write(tree.join("srv").join(name), text)?;
    }
    // Not zeros, which would become holes.
    let block = [b'x'; POOL_FILE_BYTES as usize];
    let mut bulk = File::create(tree.join(BULK))?;
    (0..BULK_BYTES / POOL_FILE_BYTES).try_for_each(|_| bulk.write_all(&block))?;
    (0..POOL_FILES).try_for_each(|number| Ok(create_numbered(pool, number)?.write_all(&block)?))
}
