//! The image of a container: the lower layers of the overlay that is its root.
//!
//! A mount table gives layers as the text that whoever mounted the overlay typed. That text is taken
//! for paths on the host only if the overlay is mounted on the host, which takes root.

use bstr::ByteSlice;
use nix::errno::Errno;

use super::cached;
use super::mounts::{Mount, Mounts};
use crate::types::{Sandbox, without_dots};

/// Overlayfs allows 500 layers, and Docker 125.
const MAX_LAYERS: usize = 128;
/// The daemon's own namespace lacks what a runtime mounts below a private mount, as podman does.
const TABLE_OF_INIT: &str = "/proc/1/mountinfo";

/// The fields of the same names in a [`Sandbox`].
#[derive(Debug, Default, PartialEq)]
pub struct Image {
    pub layers: Vec<Vec<u8>>,
    pub digest: Option<u16>,
}

impl Image {
    /// `mounts` is a process's table.
    pub fn under(mounts: &Mounts, host: &Mounts) -> Self {
        let Some(root) = mounts.holding(b"/").filter(|root| root.is_overlay()) else {
            return Self::default();
        };
        let named = root.lower_layers().into_iter().skip(has_dockers_own_layer(mounts).into());
        let named: Vec<_> = named.take(MAX_LAYERS).collect();
        let has_root = |table: &Mounts| table.on(root.device).next().is_some();
        if !has_root(host) && !Mounts::read(TABLE_OF_INIT).is_ok_and(|table| has_root(&table)) {
            return Self { layers: Vec::new(), digest: Some(Sandbox::digest_of(&named)) };
        }
        let unbound = |layer: &&[u8]| mounted_at(layer, host).and_then(|_| host.unbound(layer));
        let layers: Vec<_> =
            named.iter().map(|layer| unbound(layer).unwrap_or_else(|| layer.to_vec())).collect();
        let names: Vec<_> = layers.iter().map(|layer| lasting_name(layer, host)).collect();
        Self { layers, digest: Some(Sandbox::digest_of(&names)) }
    }
}

/// Docker puts a layer of each container's own on top of the image.
fn has_dockers_own_layer(mounts: &Mounts) -> bool {
    mounts.holding(b"/etc/hostname").is_some_and(|mount| {
        let mut directories = mount.root.rsplit_str("/").skip(1);
        directories.next().is_some_and(|id| id.len() == 64)
            && directories.next() == Some(b"containers")
    })
}

fn mounted_at<'a>(path: &[u8], host: &'a Mounts) -> Option<&'a Mount> {
    host.holding(path).map(|mount| &**mount).filter(|mount| mount.point == path)
}

/// What `layer` will be called in the next container too. A layer that was only named for this one,
/// by a descriptor or by a bind that has gone again, counts by its place among the others alone.
fn lasting_name(layer: &[u8], host: &Mounts) -> Vec<u8> {
    let is_descriptor = layer.iter().all(u8::is_ascii_digit) || layer.starts_with(b"/proc/");
    if is_descriptor || has_gone(layer, host) {
        return b"?".to_vec();
    }
    mounted_at(layer, host).and_then(image_file).unwrap_or_else(|| layer.to_vec())
}

/// The file that an EROFS, squashfs or composefs is mounted from.
fn image_file(mount: &Mount) -> Option<Vec<u8>> {
    if !matches!(&*mount.fs_type, "erofs" | "squashfs" | "overlay") {
        return None;
    }
    let backing = std::fs::read(format!("/sys/dev/block/{}/loop/backing_file", mount.device));
    let is_file = mount.source.starts_with(b"/") && !mount.source.starts_with(b"/dev/");
    let file = backing.ok().or_else(|| is_file.then(|| mount.source.clone()))?;
    Some([file, mount.root.clone()].concat())
}

/// The overlay keeps its layers' names cached, and the runtime has just passed through any symlink to one.
fn has_gone(layer: &[u8], host: &Mounts) -> bool {
    matches!(cached::hold(layer, host), Err(Errno::ENOENT | Errno::EAGAIN))
}

/// The directory that `layer` names. Docker and podman name each layer by a short, relative symlink.
pub fn real_layer(layer: &[u8], host: &Mounts) -> Vec<u8> {
    let follow = || {
        let target = cached::read_link(layer, host)?;
        let directory = if target.starts_with(b"/") { 0 } else { layer.rfind_byte(b'/')? };
        Some(without_dots(&[&layer[..directory], b"/", &target].concat()))
    };
    follow().unwrap_or_else(|| layer.to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOST: &str = "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n";

    fn root(lower: &str) -> String {
        format!("2 1 0:5000 / / rw - overlay overlay rw,lowerdir={lower},upperdir=/u\n")
    }

    /// Of a container whose root is mounted on the host, beside the mounts `more`.
    fn image(table: &str, more: &str) -> Image {
        let merged = "3 1 0:5000 / /merged rw - overlay overlay rw\n";
        let host = Mounts::parse(format!("{HOST}{merged}{more}").as_bytes());
        Image::under(&Mounts::parse(table.as_bytes()), &host)
    }

    #[test]
    fn containers_of_one_docker_image_have_the_same_layers() {
        let id = "0123456789abcdef".repeat(4);
        let hostname =
            format!("4 2 8:1 /docker/containers/{id}/hostname /etc/hostname rw - ext4 a rw");
        let table = root("/l/OWN:/l/A:/l/B") + &hostname;
        assert_eq!(image(&table, "").layers, [b"/l/A", b"/l/B"]);
        let of_podman = table.replace("docker/containers", "overlay-containers");
        assert_eq!(image(&of_podman, "").layers.len(), 3);
    }

    #[test]
    fn layers_that_only_a_namespace_names_tell_images_apart_but_are_no_paths_on_the_host() {
        let host = Mounts::parse(HOST.as_bytes());
        let [one, other] =
            ["/etc", "/root"].map(|it| Image::under(&Mounts::parse(root(it).as_bytes()), &host));
        assert!(one.layers.is_empty() && one.digest.is_some() && one.digest != other.digest);
    }

    #[test]
    fn an_image_is_the_same_wherever_its_layers_are_mounted() {
        let bound = image(&root("/proc"), "4 1 8:1 /srv /proc rw - ext4 /dev/sda1 rw");
        assert_eq!(bound.layers, [b"/srv"]);
        let of_file = |point: &str, file: &str| {
            image(&root(point), &format!("4 1 0:5001 / {point} ro - erofs {file} ro")).digest
        };
        assert_eq!(of_file("/usr", "/layer.erofs"), of_file("/etc", "/layer.erofs"));
        assert_ne!(of_file("/usr", "/layer.erofs"), of_file("/usr", "/other.erofs"));
        let digests = ["7:6", "/gone/1:/gone/0", "7:6:5"].map(|it| image(&root(it), "").digest);
        assert!(digests[0] == digests[1] && digests[0] != digests[2]);
    }
}
