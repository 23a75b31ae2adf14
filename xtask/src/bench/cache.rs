//! What is built once and kept: a Debian tree, and filesystem images of it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::rig::mount::Mount;
use super::rig::process::check_interrupt;
use super::rig::{copy_tree, name_of};
use super::tree::{self, LINUX, POOL, SNAP_IMAGES};
use super::workload::numbered;
use crate::shell::{Run, remove_tree, step};
use crate::{debian, workspace};

pub const IMAGE_BYTES: u64 = 8 << 30;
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

    pub fn tree(&self) -> Result<PathBuf> {
        let root = self.entry("root", tree::bootstrap)?;
        ensure!(root.join(LINUX).exists(), "{} is out of date; delete it", self.0.display());
        self.entry(&format!("root/{POOL}"), |pool| tree::add_inputs(&root, pool))?;
        self.entry(&format!("root/{SNAP_IMAGES}"), |images| tree::add_snap(&root, images))?;
        Ok(root)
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
        let tree = self.tree()?;
        self.entry(&format!("{name}.img"), |image| {
            debian::install(&["e2fsprogs", "xfsprogs", "btrfs-progs"])?;
            File::create(image)?.set_len(IMAGE_BYTES)?;
            let mut mkfs = Command::new(format!("mkfs.{name}"));
            if filesystem == Filesystem::Ext4 {
                mkfs.arg("-d").arg(&tree);
            }
            mkfs.arg("-q").arg(image).run()?;
            let mount = Mount::image(image, &self.path("mnt"))?;
            if filesystem != Filesystem::Ext4 {
                copy_tree(&tree, mount.path())?;
            }
            tree::refresh_git_index(mount.path())?;
            mount.unmount()?;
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
