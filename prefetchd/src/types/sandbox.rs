//! A container, a sandbox or a chroot: any root directory but the daemon's.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::Move;

/// Its paths are in the daemon's view.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sandbox {
    /// For people.
    pub label: String,
    /// Where its root is, if it is no more than a chroot.
    pub chroot: Option<Vec<u8>>,
    /// The lower layers of its root, the topmost first, if that was mounted on the host.
    pub layers: Vec<Vec<u8>>,
    pub binds: Vec<Bind>,
    /// Tells its image from others on this machine, if its root is an overlay.
    pub image: Option<u16>,
    pub names: Names,
}

/// What its runtime calls a container, escaped for printing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Names {
    /// With its registry, and its tag or digest.
    pub image: Option<String>,
    /// As `NAMESPACE/NAME`.
    pub pod: Option<String>,
}

impl Names {
    /// Whether `name` is the image's or the pod's. It may lack leading components, and the tag or digest.
    pub fn include(&self, name: &str) -> bool {
        let untagged = self.image.as_deref().map(|image| {
            let last = image.rfind('/').unwrap_or(0);
            &image[..image[last..].find([':', '@']).map_or(image.len(), |at| last + at)]
        });
        let mut wholes =
            [self.image.as_deref(), untagged, self.pod.as_deref()].into_iter().flatten();
        wholes.any(|it| {
            it.strip_suffix(name).is_some_and(|rest| rest.is_empty() || rest.ends_with('/'))
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bind {
    /// In the sandbox's own view.
    pub point: Vec<u8>,
    pub source: Vec<u8>,
}

impl Sandbox {
    /// Whether those outside it know nothing of what its paths lead to.
    pub fn is_closed(&self) -> bool {
        self.chroot.is_none() || self.has_image()
    }

    pub fn has_image(&self) -> bool {
        self.image.is_some() || !self.layers.is_empty()
    }

    /// Those that may be looked up on the host. A state of version 2 has layers without an `image`,
    /// which a user's namespace may have named.
    pub fn trusted_layers(&self) -> &[Vec<u8>] {
        if self.image.is_some() { &self.layers } else { &[] }
    }

    /// The directories on the host that it can reach, whatever the modes of those above them.
    pub fn trees(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.layers.iter().chain(&self.chroot).chain(self.binds.iter().map(|bind| &bind.source))
    }

    /// The `image` whose layers have these names.
    pub fn digest_of(layers: &[impl AsRef<[u8]>]) -> u16 {
        let digests = layers.iter().map(|layer| XxHash3_64::oneshot(layer.as_ref()) as u16);
        digests.fold(0, |all, layer| all.rotate_left(1) ^ layer)
    }

    /// What is mounted in the same places as in `earlier`, but from somewhere else.
    pub fn moves_since(&self, earlier: &Self) -> Vec<Move> {
        let moved = |old: &Bind| {
            Move::new(&old.source, &self.binds.iter().find(|new| new.point == old.point)?.source)
        };
        earlier.binds.iter().filter_map(moved).collect()
    }

    pub fn size_bytes(&self) -> usize {
        let binds = self.binds.iter().flat_map(|bind| [&bind.point, &bind.source]);
        let paths = self.layers.iter().chain(binds).map(|path| path.len() + size_of_val(path));
        size_of::<Self>() + paths.sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_image_and_a_pod_are_known_by_their_short_names_too() {
        let names =
            Names { image: Some("host:5000/shop/web:1.2".into()), pod: Some("shop/web-0".into()) };
        for name in ["host:5000/shop/web:1.2", "shop/web", "web:1.2", "web", "web-0", "shop/web-0"]
        {
            assert!(names.include(name), "{name}");
        }
        for name in ["host", "shop", "eb", "web:1", "1.2", ""] {
            assert!(!names.include(name), "{name}");
        }
    }
}
