//! The root directory of a process, and the sandbox that it makes.

use std::ffi::CString;
use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;

use nix::errno::Errno;
use nix::fcntl::AT_FDCWD;

use super::bundle;
use super::cgroups::Membership;
use super::image::Image;
use super::mounts::{Mount, Mounts, Storage};
use super::pseudo_file::{self, root};
use crate::types::text::escape;
use crate::types::{Bind, DeviceNumber, Pid, Sandbox};

const MAX_BINDS: usize = 128;
/// What runtimes call the inner parts of a container's cgroup.
const INNER_CGROUPS: [&str; 4] = ["container", "payload", "init.scope", "system.slice"];
/// These share a cgroup with the program that made them.
const APP_CGROUPS: [&str; 2] = ["app-flatpak-", "snap."];
/// As `docker ps` shortens ids.
const SHOWN_DIGITS: usize = 12;

/// Which directory a root is. The numbers are used again once its filesystem has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RootId {
    pub device: DeviceNumber,
    inode: u64,
}

impl RootId {
    /// Of `process`, or else of this one.
    pub fn of(process: Option<Pid>) -> io::Result<Self> {
        let path = process.map_or("/".to_owned(), |pid| format!("/proc/{}/root", pid.0));
        Self::at(AT_FDCWD, path)
    }

    /// Asks no server, which `stat` might.
    pub fn at(directory: impl AsFd, path: String) -> io::Result<Self> {
        let path = CString::new(path)?;
        let flags = libc::AT_EMPTY_PATH | libc::AT_STATX_DONT_SYNC;
        // SAFETY: `statx` is plain integers, and the call fills it.
        let (result, status) = unsafe {
            let mut status: libc::statx = std::mem::zeroed();
            let directory = directory.as_fd().as_raw_fd();
            (libc::statx(directory, path.as_ptr(), flags, libc::STATX_INO, &raw mut status), status)
        };
        Errno::result(result)?;
        let device = DeviceNumber::new(status.stx_dev_major, status.stx_dev_minor);
        Ok(Self { device, inode: status.stx_ino })
    }
}

/// Touches no path in the sandbox, since any may lead to a server that never answers.
pub fn sandbox_of(process: Pid, host: &Mounts) -> io::Result<Sandbox> {
    // The root of another mount namespace reads as "/".
    let place = fs::read_link(format!("/proc/{}/root", process.0))?.into_os_string().into_vec();
    let chroot = (place != b"/").then_some(place);
    let label = label(process, chroot.as_deref())?;
    let mounts = match Mounts::of_process(process, host) {
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => {
            let label = format!("{label}, which has too many mounts");
            return Ok(Sandbox { label, chroot, ..Sandbox::default() });
        }
        read => read?,
    };
    let Image { layers, digest } = Image::under(&mounts, host);
    let binds = if chroot.is_some() { Vec::new() } else { binds(&mounts, host) };
    let root = mounts.holding(b"/").filter(|_| !layers.is_empty());
    let names = root.map(|root| bundle::names(root, host)).unwrap_or_default();
    Ok(Sandbox { label, chroot, layers, binds, image: digest, names })
}

/// The innermost first, so that a move of one goes before a move of the tree around it.
fn binds(mounts: &Mounts, host: &Mounts) -> Vec<Bind> {
    let local = mounts.iter().filter(|it| it.storage == Storage::Local && !it.is_overlay());
    let bind = |mount: &Mount| {
        let (source, _) = host.locate(mount.device, &mount.root, &mount.point)?;
        (source != mount.point).then(|| Bind { point: mount.point.clone(), source })
    };
    let mut binds: Vec<_> = local.filter_map(|mount| bind(mount)).take(MAX_BINDS).collect();
    binds.sort_by(|a, b| b.source.cmp(&a.source));
    binds
}

fn label(process: Pid, chroot: Option<&[u8]>) -> io::Result<String> {
    let status = pseudo_file::read(&root().join(format!("proc/{}/status", process.0)))?;
    let parent = status.lines().find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok());
    let parent = Pid(parent.unwrap_or(1));
    let cgroup = |pid| {
        let membership = Membership::read(root(), Some(pid)).ok()?;
        membership.names().find(|name| !INNER_CGROUPS.contains(name)).map(str::to_owned)
    };
    let own = cgroup(process).filter(|name| {
        !name.is_empty()
            && (APP_CGROUPS.iter().any(|prefix| name.starts_with(prefix))
                || (chroot.is_none() && Some(name) != cgroup(parent).as_ref()))
    });
    Ok(match (own, chroot) {
        (Some(cgroup), _) => escape(shortened(&cgroup).as_bytes()),
        (None, Some(path)) => format!("chroot {}", escape(path)),
        (None, None) => {
            let maker = fs::read(format!("/proc/{}/comm", parent.0)).unwrap_or_default();
            format!("{} {}", escape(maker.trim_ascii_end()), parent.0)
        }
    })
}

fn shortened(cgroup: &str) -> String {
    let words = cgroup.trim_end_matches(".scope").split('-').map(|word| {
        let is_id = word.len() > SHOWN_DIGITS && word.bytes().all(|it| it.is_ascii_hexdigit());
        if is_id { &word[..SHOWN_DIGITS] } else { word }
    });
    words.collect::<Vec<_>>().join("-")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_containers_id_is_shortened_in_its_label() {
        let id = "0123456789abcdef".repeat(4);
        assert_eq!(shortened(&format!("docker-{id}.scope")), "docker-0123456789ab");
    }
}
