//! Two images of one machine: before and after its programs were updated.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::cache::{Cache, IMAGE_BYTES};
use super::programs::IMPORTS;
use super::rig::copy_tree;
use super::rig::mount::Mount;
use super::tree::{self, PYTHON_PACKAGES, SNAP_IMAGES, SNAP_MOUNTS, add_launcher, point};
use crate::debian;
use crate::shell::{Run, remove_tree};

pub const OLD_BROWSER: &str = "opt/browser-1";
const NEW_BROWSER: &str = "opt/browser-2";
/// Holds a directory for each commit, and the symlink `active`.
pub const FLATPAK: &str = "var/lib/flatpak/app/org.example.Analysis/x86_64/stable";
pub const OLD_COMMIT: &str = "3f1c9a7be0d24c58a6917e5bd3c0f48a2e6b71d9c5a08f34e7d2b6190ac4f85e";
const NEW_COMMIT: &str = "b82e60d4197fa3c5e08d7b21f6a94c3d50e1877a2bc9d46f03a5e8c71d92b40f";
/// Where pip installs, and upgrades in place.
const WHEELS: &str = "opt/wheels";
const OLD_WHEELS: [&str; 3] = ["numpy==1.25.2", "pandas==2.1.4", "scipy==1.11.4"];
const NEW_WHEELS: [&str; 3] = ["numpy==1.26.4", "pandas==2.2.3", "scipy==1.12.0"];
const APPIMAGE: &str = "opt/analysis.AppImage";

pub fn image_before(cache: &Cache) -> Result<PathBuf> {
    cache.entry("before-update.img", |image| {
        let root = cache.path("before-update.tree");
        remove_tree(&root)?;
        // Hard links will do, since no file that exists is changed.
        Command::new("cp").arg("-al").arg(cache.tree()?).arg(&root).run()?;
        remove_tree(&root.join(tree::LINUX))?;
        remove_tree(&root.join("srv"))?;
        install(&root)?;
        File::create(image)?.set_len(IMAGE_BYTES)?;
        Command::new("mkfs.ext4").args(["-q", "-d"]).arg(&root).arg(image).run()?;
        File::open(image)?.sync_all()?;
        remove_tree(&root)
    })
}

pub fn image_after(cache: &Cache) -> Result<PathBuf> {
    cache.entry("after-update.img", |image| {
        Command::new("cp").arg(image_before(cache)?).arg(image).run()?;
        let mount = Mount::image(image, &cache.path("mnt"))?;
        update(mount.path())?;
        mount.unmount()?;
        Ok(File::open(image)?.sync_all()?)
    })
}

fn install(root: &Path) -> Result<()> {
    install_browser(root, OLD_BROWSER)?;
    let options = "--headless --no-sandbox --dump-dom about:blank";
    add_launcher(root, "browser", &format!("exec $(readlink -f /opt/browser)/chromium {options}"))?;

    let python = format!("python3 -c '{IMPORTS}'");
    fs::create_dir(root.join("app"))?;
    deploy_commit(root, OLD_COMMIT)?;
    add_launcher(root, "analysis-flatpak", &format!("PYTHONPATH=/app exec {python}"))?;

    install_wheels(root, OLD_WHEELS)?;
    // -S leaves Debian's own packages out.
    let script = format!("PYTHONPATH=/{WHEELS} exec python3 -S -c '{IMPORTS}'");
    add_launcher(root, "analysis-pip", &script)?;

    tree::squash(&root.join(PYTHON_PACKAGES), &root.join(APPIMAGE), "gzip")?;
    let script = format!(
        "place=$(mktemp -d /tmp/.mount_XXXXXX)\nsquashfuse /{APPIMAGE} $place\n\
         trap 'umount --lazy $place' EXIT\nPYTHONPATH=$place {python}"
    );
    add_launcher(root, "analysis-appimage", &script)
}

fn update(root: &Path) -> Result<()> {
    install_browser(root, NEW_BROWSER)?;
    deploy_commit(root, NEW_COMMIT)?;
    install_wheels(root, NEW_WHEELS)?;

    let revision = root.join(SNAP_IMAGES).join("2");
    fs::copy(root.join(SNAP_IMAGES).join("1"), &revision)?;
    tree::squash(&root.join("etc/debian_version"), &revision, "xz")?;
    fs::create_dir(root.join(SNAP_MOUNTS).join("2"))?;
    point(&root.join(SNAP_MOUNTS).join("current"), "2")
}

/// The files get new times, as from an installer.
fn install_browser(root: &Path, directory: &str) -> Result<()> {
    let source = root.join("usr/lib/chromium");
    Command::new("cp").arg("-r").arg(source).arg(root.join(directory)).run()?;
    point(&root.join("opt/browser"), &format!("/{directory}"))
}

fn deploy_commit(root: &Path, commit: &str) -> Result<()> {
    let files = root.join(FLATPAK).join(commit).join("files");
    fs::create_dir_all(&files)?;
    copy_tree(&root.join(PYTHON_PACKAGES), &files)?;
    point(&root.join(FLATPAK).join("active"), commit)
}

fn install_wheels(root: &Path, wheels: [&str; 3]) -> Result<()> {
    debian::install(&["python3-pip"])?;
    remove_tree(&root.join(WHEELS))?;
    Command::new("/usr/bin/python3")
        .args(["-m", "pip", "install", "--quiet", "--no-compile", "--only-binary=:all:"])
        .args(["--root-user-action=ignore", "--python-version=3.11", "--target"])
        .arg(root.join(WHEELS))
        .args(wheels)
        .run()?;
    tree::run_inside(root, &format!("python3 -m compileall -q -x /tests/ /{WHEELS}"))
}
