//! What goes into the Debian tree, beside the programs' packages.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::cache::create_numbered;
use super::programs::{IMPORTS, INPUTS, PACKAGES};
use crate::debian;
use crate::shell::Run;

/// A large file, for programs that only want to keep the disk or memory busy.
pub const BULK: &str = "srv/bulk";
pub const BULK_BYTES: u64 = 256 << 20;
/// Small files, numbered from zero.
pub const POOL: &str = "srv/pool";
pub const POOL_FILES: u64 = 4000;
pub const POOL_FILE_BYTES: u64 = 32 << 10;
/// Debian's linux-source, as a repository of one commit.
pub const LINUX: &str = "usr/src/linux";
pub const PYTHON_PACKAGES: &str = "usr/lib/python3/dist-packages";
/// Holds a squashfs image for each revision, named by its number.
pub const SNAP_IMAGES: &str = "var/lib/snaps";
/// Holds a mount point for each revision, and the symlink `current`.
pub const SNAP_MOUNTS: &str = "snap/analysis";

pub fn bootstrap(tree: &Path) -> Result<()> {
    // The image is read-only, so the three rules that name their source must follow VPATH too.
    const FETCH_LUA: &str = "cd /usr/src && mkdir lua && \
        sed -i 's/^deb /deb-src /' /etc/apt/sources.list && apt-get -qq update && \
        apt-get -qq source --download-only lua5.4 && \
        tar -xf lua5.4_*.orig.tar.gz -C lua --strip-components=1 && \
        sed -i 's/-c l[a-z]*[.]c$/-c $</' lua/src/Makefile";
    const COMMIT_LINUX: &str = "cd /usr/src && mkdir linux && \
        tar -xf linux-source-*.tar.xz -C linux --strip-components=1 && \
        rm linux-source-*.tar.xz && cd linux && git init -q && \
        git -c core.looseCompression=1 add -f . && \
        git -c gc.auto=0 -c user.name=bench -c user.email=bench@localhost commit -qm Linux && \
        git -c pack.compression=1 repack -adq --window=0";
    const TOOLS: [&str; 7] =
        ["preload", "vmtouch", "redis-server", "linux-source", "xz-utils", "squashfuse", "mount"];
    debian::bootstrap(tree, &[&PACKAGES[..], &TOOLS].concat())?;
    run_inside(tree, FETCH_LUA)?;
    run_inside(tree, COMMIT_LINUX)
}

pub fn add_inputs(tree: &Path, pool: &Path) -> Result<()> {
    for (name, text) in INPUTS {
        fs::write(tree.join("srv").join(name), text)?;
    }
    // Not zeros, which would become holes.
    let block = [b'x'; POOL_FILE_BYTES as usize];
    let mut bulk = File::create(tree.join(BULK))?;
    (0..BULK_BYTES / POOL_FILE_BYTES).try_for_each(|_| bulk.write_all(&block))?;
    (0..POOL_FILES).try_for_each(|number| Ok(create_numbered(pool, number)?.write_all(&block)?))
}

/// Python's packages as revision 1 of a snap.
pub fn add_snap(tree: &Path, images: &Path) -> Result<()> {
    fs::create_dir(images)?;
    squash(&tree.join(PYTHON_PACKAGES), &images.join("1"), "xz")?;
    fs::create_dir_all(tree.join(SNAP_MOUNTS).join("1"))?;
    point(&tree.join(SNAP_MOUNTS).join("current"), "1")?;
    let script =
        format!("PYTHONPATH=$(readlink -f /{SNAP_MOUNTS}/current) exec python3 -c '{IMPORTS}'");
    add_launcher(tree, "analysis-snap", &script)
}

/// Git's index holds inode numbers. In a copy of the tree, it would read every file to compare it.
pub fn refresh_git_index(copy: &Path) -> Result<()> {
    run_inside(copy, &format!("git -C /{LINUX} update-index --refresh"))
}

/// Makes a squashfs image, or adds to one that exists.
pub fn squash(source: &Path, image: &Path, compressor: &str) -> Result<()> {
    debian::install(&["squashfs-tools"])?;
    let options = ["-comp", compressor, "-no-fragments", "-no-recovery", "-quiet", "-no-progress"];
    Command::new("mksquashfs").args([source, image]).args(options).read().map(drop)
}

/// A shell script in /usr/local/bin.
pub fn add_launcher(tree: &Path, name: &str, script: &str) -> Result<()> {
    let path = tree.join("usr/local/bin").join(name);
    fs::write(&path, format!("#!/bin/sh -e\n{script}\n"))?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(0o755))?)
}

/// Makes or replaces a symlink.
pub fn point(link: &Path, target: &str) -> Result<()> {
    let new = link.with_extension("new");
    symlink(target, &new)?;
    Ok(fs::rename(new, link)?)
}

pub fn run_inside(tree: &Path, script: &str) -> Result<()> {
    let mut chroot = Command::new("/usr/sbin/chroot");
    chroot.arg(tree).args(["sh", "-c", script]).env("PATH", "/usr/sbin:/usr/bin").run()
}
