//! The root directory of a process, and the sandbox that it makes.

use std::ffi::CString;
use std::fs;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, OpenHow, ResolveFlag, openat2, readlinkat};

use super::cgroups::Membership;
use super::mounts::{Mount, Mounts, Storage};
use super::pseudo_file::{self, root};
use crate::types::text::escape;
use crate::types::{Bind, DeviceNumber, Pid, Sandbox, without_dots};

/// Overlayfs allows 500 layers, and Docker 125.
const MAX_LAYERS: usize = 128;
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

/// Reads /proc alone, since any path in a sandbox may lead to a server that never answers.
pub fn sandbox_of(process: Pid, host: &Mounts) -> io::Result<Sandbox> {
    let mounts = Mounts::read(format!("/proc/{}/mountinfo", process.0))?;
    // The root of another mount namespace reads as "/".
    let place = fs::read_link(format!("/proc/{}/root", process.0))?.into_os_string().into_vec();
    let chroot = (place != b"/").then_some(place);
    Ok(Sandbox {
        label: label(process, chroot.as_deref())?,
        layers: layers(&mounts),
        binds: if chroot.is_some() { Vec::new() } else { binds(&mounts, host) },
        chroot,
    })
}

/// The directory that `layer` names. Docker and podman name each layer by a short, relative symlink.
/// Only cached names on a local filesystem are looked at, so this never waits.
pub fn real_layer(layer: &[u8], host: &Mounts) -> Vec<u8> {
    let follow = || {
        host.holding(layer).filter(|mount| mount.storage == Storage::Local)?;
        let cached_only = ResolveFlag::from_bits_retain(libc::RESOLVE_CACHED);
        let how = OpenHow::new()
            .flags(OFlag::O_PATH | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC)
            .resolve(ResolveFlag::RESOLVE_NO_SYMLINKS | cached_only);
        let target = readlinkat(openat2(AT_FDCWD, layer, how).ok()?, "").ok()?.into_vec();
        let directory = if target.starts_with(b"/") { 0 } else { layer.rfind_byte(b'/')? };
        Some(without_dots(&[&layer[..directory], b"/", &target].concat()))
    };
    follow().unwrap_or_else(|| layer.to_vec())
}

fn layers(mounts: &Mounts) -> Vec<Vec<u8>> {
    let layers = mounts.holding(b"/").map(|root| root.lower_layers()).unwrap_or_default();
    // Docker puts a layer of each container's own on top of the image.
    let is_dockers = |mount: &Mount| {
        let mut directories = mount.root.rsplit_str("/").skip(1);
        directories.next().is_some_and(|id| id.len() == 64)
            && directories.next() == Some(b"containers")
    };
    let has_own_layer = mounts.holding(b"/etc/hostname").is_some_and(|mount| is_dockers(mount));
    layers.into_iter().skip(has_own_layer.into()).take(MAX_LAYERS).map(<[u8]>::to_vec).collect()
}

/// The innermost first, so that a move of one goes before a move of the tree around it.
fn binds(mounts: &Mounts, host: &Mounts) -> Vec<Bind> {
    let local = mounts.iter().filter(|it| it.storage == Storage::Local && it.fs_type != "overlay");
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
    fn containers_of_one_docker_image_have_the_same_layers_and_a_short_label() {
        let id = "0123456789abcdef".repeat(4);
        let table = format!(
            "1 0 0:50 / / rw - overlay overlay rw,lowerdir=/l/OWN:/l/A:/l/B,upperdir=/u\n\
             2 1 8:1 /var/lib/docker/containers/{id}/hostname /etc/hostname rw - ext4 /dev/sda1 rw"
        );
        assert_eq!(layers(&Mounts::parse(table.as_bytes())), [b"/l/A", b"/l/B"]);
        let of_podman = table.replace("docker/containers", "overlay-containers");
        assert_eq!(layers(&Mounts::parse(of_podman.as_bytes())).len(), 3);
        assert_eq!(shortened(&format!("docker-{id}.scope")), "docker-0123456789ab");
    }
}
