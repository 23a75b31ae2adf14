//! Debian packages for this machine, and Debian 12 images for guests and benchmarks.

mod archive;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};

pub use self::archive::Archive;
use crate::architecture::Architecture;
use crate::shell::{Run, as_root, remove_tree, step};

const SUITE: &str = "bookworm";

/// Installs those of `packages` that are missing.
pub fn install(packages: &[&str]) -> Result<()> {
    ensure!(
        Command::new("dpkg-query").arg("--version").succeeds(),
        "this task installs what it needs with apt, so it runs on Debian only; it needs {}",
        packages.join(", ")
    );
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    step(format!("installing {}", missing.join(", ")));
    update_lists();
    apt_get().args(["install", "--yes", "--no-install-recommends"]).args(missing).run()
}

fn is_installed(package: &str) -> bool {
    let query = ["--show", "--showformat=${db:Status-Status}", package];
    let output = Command::new("dpkg-query").args(query).output();
    output.is_ok_and(|output| output.stdout.starts_with(b"installed"))
}

/// Refreshes apt's lists, once a run.
pub fn update_lists() {
    static DONE: OnceLock<()> = OnceLock::new();
    DONE.get_or_init(|| {
        // One unreachable third-party source fails the update, yet Debian's lists are fetched.
        if let Err(error) = apt_get().arg("update").run() {
            eprintln!("warning: {error:#}");
        }
    });
}

fn apt_get() -> Command {
    let mut apt = as_root("env");
    apt.args(["DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", "-oDPkg::Lock::Timeout=600"]);
    apt
}

/// Unpacks `package` of `architecture` into `tree`, without adding that architecture to dpkg's.
pub fn unpack(architecture: Architecture, package: &str, tree: &Path) -> Result<()> {
    step(format!("unpacking {package} for {}", architecture.debian_name()));
    stable(architecture)?.unpack(package, tree)
}

/// The packages of Debian 12.
pub fn stable(architecture: Architecture) -> Result<Archive> {
    Archive::open(architecture, sources()?)
}

/// The packages of Debian unstable.
pub fn unstable(architecture: Architecture) -> Result<Archive> {
    let suite = format!(" {SUITE} ");
    let main = sources()?.into_iter().filter(|line| line.contains(&suite));
    Archive::open(architecture, main.map(|line| line.replace(&suite, " sid ")).collect())
}

/// Debian 12 on the mirrors that this machine itself uses, as lines of a sources.list.
fn sources() -> Result<BTreeSet<String>> {
    let list = || {
        let format = ["indextargets", "--format", "$(REPO_URI) $(CODENAME)"];
        Command::new("apt-get").args(format).args(["Origin: Debian", "Component: main"]).read()
    };
    let mut targets = list()?;
    if targets.is_empty() {
        update_lists();
        targets = list()?;
    }
    let sources: BTreeSet<String> = targets.lines().filter_map(source_line).collect();
    ensure!(!sources.is_empty(), "apt knows no Debian mirror; add one to /etc/apt/sources.list");
    Ok(sources)
}

fn source_line(target: &str) -> Option<String> {
    let (mirror, codename) = target.split_once(' ')?;
    match codename.split_once('-') {
        None => Some(format!("deb {mirror} {SUITE} main")),
        Some((_, pocket @ ("security" | "updates"))) => {
            Some(format!("deb {mirror} {SUITE}-{pocket} main"))
        }
        Some(_) => None,
    }
}

/// Installs a minimal Debian 12 with `packages` into the new directory `tree`, owned by root.
pub fn bootstrap(tree: &Path, packages: &[&str]) -> Result<()> {
    bootstrap_for(Architecture::host()?, tree, packages)
}

fn bootstrap_for(architecture: Architecture, tree: &Path, packages: &[&str]) -> Result<()> {
    install(&["mmdebstrap", "debian-archive-keyring"])?;
    step(format!("installing Debian 12 with {}", packages.join(", ")));
    let mut mmdebstrap = as_root("mmdebstrap");
    if !architecture.is_host() {
        install(&["qemu-user-static"])?;
        mmdebstrap = as_root("sh");
        mmdebstrap.args(["-c", include_str!("emulated.sh"), "emulated.sh"]);
        mmdebstrap.args([architecture.kernel_name(), "mmdebstrap", "--skip=check/qemu"]);
    }
    mmdebstrap
        .arg(format!("--architectures={}", architecture.debian_name()))
        .args(["--quiet", "--mode=root", "--variant=apt", "--dpkgopt=force-unsafe-io"])
        .arg(format!("--include={}", packages.join(",")))
        .arg(SUITE)
        .arg(tree)
        .args(sources()?)
        .run()
}

/// Writes `tree` into a sparse ext4 image with about `spare_mib` free. The image appears whole or
/// not at all, so one that exists can be reused.
pub fn make_ext4(tree: &Path, image: &Path, spare_mib: u64) -> Result<()> {
    install(&["e2fsprogs"])?;
    let usage = as_root("du").args(["--summarize", "--block-size=1M"]).arg(tree).read()?;
    let used_mib: u64 = usage.split('\t').next().unwrap_or_default().parse()?;
    let partial = image.with_added_extension("partial");
    fs::File::create(&partial)
        .and_then(|file| file.set_len((used_mib + used_mib / 4 + 64 + spare_mib) << 20))
        .with_context(|| format!("cannot create {}", partial.display()))?;
    // Lazy initialisation would have the kernel write in the background of a measurement.
    as_root("/sbin/mkfs.ext4")
        .args(["-q", "-F", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-d"])
        .args([tree, &partial])
        .run()?;
    Ok(fs::rename(partial, image)?)
}

/// Builds an ext4 image of Debian 12 with `packages`. `customize` may change the tree first.
pub fn build_image(
    image: &Path,
    architecture: Architecture,
    packages: &[&str],
    spare_mib: u64,
    customize: impl FnOnce(&Path) -> Result<()>,
) -> Result<()> {
    let tree = image.with_added_extension("tree");
    fs::create_dir_all(image.parent().context("an image needs a directory")?)?;
    remove_tree(&tree)?;
    let built = bootstrap_for(architecture, &tree, packages)
        .and_then(|()| customize(&tree))
        .and_then(|()| make_ext4(&tree, image, spare_mib));
    built.and(remove_tree(&tree))
}

#[cfg(test)]
mod tests {
    use super::source_line;

    #[test]
    fn any_release_of_the_host_gives_debian_12_sources() {
        let line = |codename| source_line(&format!("file:/mirror/ {codename}"));
        assert_eq!(line("trixie").unwrap(), "deb file:/mirror/ bookworm main");
        assert_eq!(line("trixie-security").unwrap(), "deb file:/mirror/ bookworm-security main");
        assert_eq!(line("bookworm-backports"), None);
    }
}
