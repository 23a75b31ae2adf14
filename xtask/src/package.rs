//! `cargo xtask package`: a .deb and an .rpm of the same files. `config/` holds their scripts.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::debian;
use crate::shell::{Run, step};
use crate::workspace::{Daemon, root, target_dir};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Files of the checkout, and the directories that they are installed in.
const FILES: [(&str, &str); 6] = [
    ("config/prefetchd.toml", "etc/prefetchd"),
    ("config/prefetchd.service", "usr/lib/systemd/system"),
    ("config/prefetchd-shutdown.service", "usr/lib/systemd/system"),
    ("COPYRIGHT", "usr/share/doc/prefetchd"),
    ("LICENSE-APACHE", "usr/share/doc/prefetchd"),
    ("LICENSE-MIT", "usr/share/doc/prefetchd"),
];

pub fn run(daemon: Daemon) -> Result<()> {
    let daemon = daemon.build()?;
    let directory = target_dir().join("package");
    fs::create_dir_all(&directory)?;
    for package in [deb(&daemon, &directory)?, rpm(&daemon, &directory)?] {
        step(format!("wrote {}", package.display()));
    }
    Ok(())
}

/// Packs the binary `daemon` as a .deb in `directory`.
pub fn deb(daemon: &Path, directory: &Path) -> Result<PathBuf> {
    debian::install(&["dpkg-dev"])?;
    let scratch = tempfile::tempdir_in(directory)?;
    let tree = scratch.path().join("debian/prefetchd");
    stage(daemon, &tree, "usr/share/zsh/vendor-completions")?;
    let documents = tree.join("usr/share/doc/prefetchd");
    fs::rename(documents.join("COPYRIGHT"), documents.join("copyright"))?;
    for script in ["conffiles", "postinst", "prerm", "postrm"] {
        copy(&root().join("config/deb").join(script), &tree.join("DEBIAN").join(script))?;
    }
    copy(&root().join("config/deb/control"), &scratch.path().join("debian/control"))?;
    let changelog = format!(
        "prefetchd ({VERSION}) unstable; urgency=medium\n\n  * Release.\n\n \
         -- prefetchd <root@localhost>  Thu, 01 Jan 1970 00:00:00 +0000\n"
    );
    // dpkg-gencontrol takes the version from a changelog, which is not shipped.
    fs::write(scratch.path().join("debian/changelog"), changelog)?;
    normalize_modes(&tree)?;

    let dpkg = |tool: &str| {
        let mut command = Command::new(tool);
        command.current_dir(scratch.path());
        command
    };
    dpkg("dpkg-shlibdeps").arg(tree.join("usr/bin/prefetchd")).run()?;
    dpkg("dpkg-gencontrol").arg("-Pdebian/prefetchd").run()?;
    let architecture = dpkg("dpkg").arg("--print-architecture").read()?;
    let package = directory.join(format!("prefetchd_{VERSION}_{architecture}.deb"));
    let build = ["--root-owner-group", "-Zgzip", "-z6", "--build"];
    Command::new("dpkg-deb").args(build).args([&tree, &package]).read()?;
    Ok(package)
}

pub fn rpm(daemon: &Path, directory: &Path) -> Result<PathBuf> {
    debian::install(&["rpm"])?;
    let scratch = tempfile::tempdir_in(directory)?;
    let tree = scratch.path().join("tree");
    stage(daemon, &tree, "usr/share/zsh/site-functions")?;
    normalize_modes(&tree)?;
    let name = format!("prefetchd-{VERSION}-1.{}.rpm", std::env::consts::ARCH);
    let macros = [
        format!("_topdir {}", scratch.path().display()),
        format!("_dbpath {}/database", scratch.path().display()),
        format!("_rpmdir {}", directory.display()),
        format!("_rpmfilename {name}"),
        format!("staged_tree {}", tree.display()),
        format!("crate_version {VERSION}"),
    ];
    Command::new("rpmbuild")
        .args(["-bb", "--quiet"])
        .args(macros.iter().flat_map(|definition| ["--define", definition]))
        .arg(root().join("config/rpm/prefetchd.spec"))
        .run()?;
    Ok(directory.join(name))
}

/// Lays out in `tree` what both packages install.
fn stage(daemon: &Path, tree: &Path, zsh_directory: &str) -> Result<()> {
    copy(daemon, &tree.join("usr/bin/prefetchd"))?;
    for (file, directory) in FILES {
        let file = root().join(file);
        copy(&file, &tree.join(directory).join(file.file_name().unwrap_or_default()))?;
    }
    fs::create_dir_all(tree.join("etc/prefetchd/conf.d"))?;
    generate(daemon, tree, zsh_directory)
}

/// Has the daemon write its own manual and completions.
fn generate(daemon: &Path, tree: &Path, zsh_directory: &str) -> Result<()> {
    let pages = tempfile::tempdir()?;
    Command::new(daemon).arg("manual").arg(pages.path()).run()?;
    for page in fs::read_dir(&pages)? {
        let page = page?;
        let section = page.path().extension().unwrap_or_default().display().to_string();
        let installed = tree.join(format!("usr/share/man/man{section}")).join(page.file_name());
        copy(&page.path(), &installed)?;
        Command::new("gzip").arg("-9n").arg(installed).run()?;
    }
    for (shell, directory, name) in [
        ("bash", "usr/share/bash-completion/completions", "prefetchd"),
        ("fish", "usr/share/fish/vendor_completions.d", "prefetchd.fish"),
        ("zsh", zsh_directory, "_prefetchd"),
    ] {
        fs::create_dir_all(tree.join(directory))?;
        let script = fs::File::create(tree.join(directory).join(name))?;
        Command::new(daemon).args(["completions", shell]).stdout(script).run()?;
    }
    Ok(())
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to.parent().context("a file needs a directory")?)?;
    fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
    Ok(())
}

/// Keeps the builder's umask out of the package.
fn normalize_modes(path: &Path) -> Result<()> {
    let executable = path.metadata()?.permissions().mode() & 0o100 != 0;
    fs::set_permissions(path, fs::Permissions::from_mode(if executable { 0o755 } else { 0o644 }))?;
    if path.is_dir() {
        fs::read_dir(path)?.try_for_each(|entry| normalize_modes(&entry?.path()))?;
    }
    Ok(())
}
