//! What a container is called, by the `config.json` that lies beside its root in an OCI bundle.

use foldhash::HashMap;
use serde::Deserialize;

use super::cached;
use super::mounts::{Mount, Mounts};
use crate::types::text::escape;
use crate::types::{Bytes, Names};

/// Most of one is the container's environment.
const MAX_SIZE: Bytes = Bytes::mib(1);
/// A registry allows 255 for a repository, and a digest adds 72.
const MAX_NAME_BYTES: usize = 400;

/// `root` is the container's own mount. Only root can have mounted it on the host too.
pub fn names(root: &Mount, host: &Mounts) -> Names {
    let read = |bundle: &[u8]| {
        let path = [bundle, b"/config.json"].concat();
        parse(&cached::read_file_of_root(&path, host, MAX_SIZE)?)
    };
    let bundles = host.on(root.device).filter_map(|mount| mount.point.strip_suffix(b"/rootfs"));
    bundles.filter_map(read).next().unwrap_or_default()
}

/// The annotations are those of containerd's CRI.
fn parse(json: &[u8]) -> Option<Names> {
    #[derive(Deserialize)]
    struct Config {
        annotations: HashMap<String, String>,
    }
    let Config { annotations } = serde_json::from_slice(json).ok()?;
    let value = |key: &str| {
        let value = annotations.get(&format!("io.kubernetes.cri.{key}"))?;
        (1..=MAX_NAME_BYTES).contains(&value.len()).then(|| escape(value.as_bytes()))
    };
    let pod = value("sandbox-namespace").zip(value("sandbox-name"));
    let pod = pod.map(|(namespace, name)| format!("{namespace}/{name}"));
    Some(Names { image: value("image-name"), pod })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_safe_to_print() {
        let json = br#"{"annotations": {"io.kubernetes.cri.image-name": "web\u001b:1",
            "io.kubernetes.cri.sandbox-namespace": "shop", "io.kubernetes.cri.sandbox-name": "web-0"}}"#;
        let Names { image, pod } = parse(json).unwrap();
        assert_eq!((&*image.unwrap(), &*pod.unwrap()), ("web\\x1b:1", "shop/web-0"));
        assert_eq!(parse(b"{}"), None);
    }
}
