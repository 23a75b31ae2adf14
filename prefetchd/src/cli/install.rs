//! `prefetchd install`: the service for a binary that came from no package.
//!
//! A service that runs as root must not run a file that a user can replace, such as one in
//! `~/.cargo/bin`. So the binary is copied to `/usr/local`, and the units go beside it, which leaves
//! `/etc/systemd` to the operator's drop-ins and masks.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::stat::{Mode, umask};

use crate::control::Failure;

const SERVICE: &str = "prefetchd.service";
const SHUTDOWN_SERVICE: &str = "prefetchd-shutdown.service";
const UNITS: [(&str, &str); 2] = [
    (SERVICE, include_str!("../../../config/prefetchd.service")),
    (SHUTDOWN_SERVICE, include_str!("../../../config/prefetchd-shutdown.service")),
];

const PACKAGED_BINARY: &str = "/usr/bin/prefetchd";
const BINARY: &str = "/usr/local/bin/prefetchd";
const UNIT_DIR: &str = "/usr/local/lib/systemd/system";
/// What `systemctl enable` would create.
const ENABLING_LINK: &str = "/etc/systemd/system/sysinit.target.wants/prefetchd.service";

/// Set this binary up as a systemd service, or remove it
///
/// Copies the binary to /usr/local/bin, then enables and starts the service. Run it again to
/// upgrade. The .deb and the .rpm do all this themselves.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sudo ~/.cargo/bin/prefetchd install
  sudo prefetchd install --root /mnt/image
  sudo prefetchd install --remove")]
pub struct Args {
    /// Stop the service and remove it, keeping the configuration and what was learned
    #[arg(long)]
    remove: bool,
    /// Work on the system image in this directory, and start or stop nothing
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let live = args.root.is_none();
    if live && !nix::unistd::geteuid().is_root() {
        bail!(Failure::Denied);
    }
    ensure!(
        !live || Path::new("/run/systemd/system").is_dir(),
        "systemd is not running here; have your init system start `prefetchd run`, \
         or pass --root / to write the files only"
    );
    let system = System::open(args.root.unwrap_or_else(|| "/".into()))?;
    umask(Mode::from_bits_truncate(0o022));

    if args.remove {
        // Without our unit, a running service is the package's.
        if live && system.unit(SERVICE).exists() {
            systemctl(&["stop", SERVICE, SHUTDOWN_SERVICE])?;
        }
        let removed = system.remove()?;
        if live {
            systemctl(&["daemon-reload"])?;
        }
        match removed {
            true => println!("Removed. /etc/prefetchd and /var/lib/prefetchd are kept."),
            false => println!("Nothing to remove: {} is absent.", system.unit(SERVICE).display()),
        }
    } else {
        system.install(&fs::read("/proc/self/exe").context("cannot read this binary")?)?;
        println!("Installed {} and enabled {SERVICE}.", system.path(BINARY).display());
        if live {
            systemctl(&["daemon-reload"])?;
            systemctl(&["restart", SERVICE])?;
            println!("Started it. See `prefetchd status`.");
        }
    }
    Ok(())
}

/// The files of a running system or of an image.
struct System {
    root: PathBuf,
}

impl System {
    fn open(root: PathBuf) -> Result<Self> {
        ensure!(root.is_dir(), "--root {}: no such directory", root.display());
        Ok(Self { root })
    }

    fn path(&self, absolute: &str) -> PathBuf {
        self.root.join(absolute.trim_start_matches('/'))
    }

    fn unit(&self, name: &str) -> PathBuf {
        self.path(UNIT_DIR).join(name)
    }

    fn install(&self, binary: &[u8]) -> Result<()> {
        if self.path("/usr/lib/systemd/system").join(SERVICE).exists() {
            bail!("a package already provides {SERVICE}; use that one, or remove the package");
        }
        replace(&self.path(BINARY), |new| write_file(new, binary, 0o755))?;
        for (name, text) in UNITS {
            let text = text.replace(PACKAGED_BINARY, BINARY);
            replace(&self.unit(name), |new| write_file(new, text.as_bytes(), 0o644))?;
        }
        replace(&self.path(ENABLING_LINK), |new| symlink(Path::new(UNIT_DIR).join(SERVICE), new))
    }

    /// Returns whether there was an installation.
    fn remove(&self) -> Result<bool> {
        if !self.unit(SERVICE).exists() {
            return Ok(false);
        }
        // The service's unit goes last, so that an interrupted removal can be run again.
        let (link, binary) = (self.path(ENABLING_LINK), self.path(BINARY));
        for file in [link, binary, self.unit(SHUTDOWN_SERVICE), self.unit(SERVICE)] {
            remove_if_present(&file)
                .with_context(|| format!("cannot remove {}", file.display()))?;
        }
        Ok(true)
    }
}

/// Creates a file beside `path` and renames it over that, which works on a running binary too.
fn replace(path: &Path, create: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
    let new = path.with_added_extension("new");
    path.parent()
        .map_or(Ok(()), |directory| DirBuilder::new().recursive(true).create(directory))
        .and_then(|()| remove_if_present(&new))
        .and_then(|()| create(&new))
        .and_then(|()| fs::rename(&new, path))
        .with_context(|| format!("cannot write {}", path.display()))
}

fn write_file(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    let mut file = File::create_new(path)?;
    file.write_all(content)?;
    file.set_permissions(Permissions::from_mode(mode))?;
    file.sync_all()
}

fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}

fn systemctl(arguments: &[&str]) -> Result<()> {
    let status = Command::new("systemctl").args(arguments).status();
    ensure!(
        status.context("cannot run systemctl")?.success(),
        "`systemctl {}` failed; see `journalctl --unit {SERVICE}`",
        arguments.join(" ")
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn empty_system() -> (tempfile::TempDir, System) {
        let root = tempfile::tempdir().unwrap();
        let system = System::open(root.path().into()).unwrap();
        (root, system)
    }

    #[test]
    fn the_unit_starts_the_copy_and_is_enabled_as_it_asks() {
        let (_root, system) = empty_system();
        system.install(b"old").unwrap();
        system.install(b"new").unwrap();

        assert_eq!(fs::read(system.path(BINARY)).unwrap(), b"new");
        assert_eq!(system.path(BINARY).metadata().unwrap().permissions().mode() & 0o777, 0o755);
        let target = fs::read_link(system.path(ENABLING_LINK)).unwrap();
        let unit = fs::read_to_string(system.path(target.to_str().unwrap())).unwrap();
        assert!(unit.contains("\nExecStart=/usr/local/bin/prefetchd run\n"));
        assert!(unit.contains("\nWantedBy=sysinit.target\n"));
    }

    #[test]
    fn removal_leaves_no_file() {
        let (root, system) = empty_system();
        system.install(b"binary").unwrap();
        assert!(system.remove().unwrap());
        let left = Command::new("find").arg(root.path()).args(["!", "-type", "d"]).output();
        assert_eq!(String::from_utf8_lossy(&left.unwrap().stdout), "");
    }

    #[test]
    fn a_packaged_service_is_left_alone() {
        let (_root, system) = empty_system();
        let packaged = system.path("/usr/lib/systemd/system/prefetchd.service");
        replace(&packaged, |new| fs::write(new, "")).unwrap();
        replace(&system.path(ENABLING_LINK), |new| symlink(&packaged, new)).unwrap();

        assert!(system.install(b"binary").unwrap_err().to_string().contains("a package"));
        assert!(!system.remove().unwrap());
        assert!(system.path(ENABLING_LINK).exists());
    }
}
