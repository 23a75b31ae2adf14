//! What an operator means by a name or a path.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use crate::predict::Learned;
use crate::types::text::unescape;
use crate::types::{FileName, LaunchKey, Sandbox};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    /// A bare name, or an absolute path.
    pub given: String,
    /// The real path that it has for the client, through `PATH` and symlinks.
    pub resolved: Option<String>,
    /// As it was typed, if that was a relative path. It may be an image's or a pod's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relative: Option<String>,
}

impl Target {
    pub fn is_path(&self) -> bool {
        self.given.starts_with('/')
    }

    /// The absolute paths that it is known to have.
    pub fn paths(&self) -> Vec<Vec<u8>> {
        let given = Some(&self.given).filter(|_| self.is_path());
        given.into_iter().chain(&self.resolved).map(|path| unescape(path)).collect()
    }

    /// Whether it is `name`, or a directory above it.
    pub fn holds(&self, name: &FileName) -> bool {
        let name = Path::new(OsStr::from_bytes(&name.bytes));
        self.paths().iter().any(|path| name.starts_with(OsStr::from_bytes(path)))
    }

    /// Whether it is the path or the bare name of `name`.
    pub fn is(&self, name: &FileName) -> bool {
        // The launches that are no program's are named `[boot]` and `[login]`.
        let span = format!("[{}]", self.given.trim_matches(['[', ']']));
        let last = name.bytes.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        last == unescape(&self.given)
            || *name.bytes == *span.as_bytes()
            || self.paths().iter().any(|path| **path == *name.bytes)
    }

    /// Whether it is the name of the image or the pod of `sandbox`.
    pub fn names(&self, sandbox: Option<&Sandbox>) -> bool {
        sandbox.is_some_and(|it| it.names.include(self.relative.as_ref().unwrap_or(&self.given)))
    }

    /// The profiles that it stands for, the latest first. A name stands for every program that has
    /// it. A path stands for itself or, if that is not known, for the same path in any chroot. What is no
    /// program stands for those that last ran in an image or a pod of that name.
    pub fn profiles(&self, learned: &Learned) -> Vec<LaunchKey> {
        let (exact, paths) = (learned.catalogue().search(|name| self.is(name)), self.paths());
        if !exact.is_empty() {
            return exact;
        }
        let in_chroots =
            learned.catalogue().search(|name| paths.iter().any(|path| name.bytes.ends_with(path)));
        if !in_chroots.is_empty() {
            return in_chroots;
        }
        let mut keys = learned.catalogue().search(|_| true);
        keys.retain(|&key| {
            learned.profiles().get(key).is_some_and(|it| self.names(it.sandbox.as_deref()))
        });
        keys
    }
}

/// The profiles of `targets`, each of which must have some, or with no targets all of them.
pub fn select(learned: &Learned, targets: &[Target]) -> anyhow::Result<Vec<LaunchKey>> {
    let mut keys = Vec::new();
    for target in targets {
        let found = target.profiles(learned);
        ensure!(!found.is_empty(), "no launch of {} is known: run it first", target.given);
        keys.extend(found);
    }
    if targets.is_empty() {
        keys.extend(learned.catalogue().commands());
    }
    keys.sort_unstable();
    keys.dedup();
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{launch, taught};

    #[test]
    fn programs_are_found_by_name_path_link_script_and_chroot() {
        let mut predictor = taught();
        launch(&mut predictor, b"/jail/usr/bin/editor", b"editor\0", &[]);
        launch(&mut predictor, b"/jail/usr/bin/cc", b"cc\0", &[]);
        let found = |given: &str, resolved: Option<&str>| -> Vec<_> {
            let target =
                Target { given: given.into(), resolved: resolved.map(Into::into), relative: None };
            let name =
                |key: LaunchKey| predictor.learned().name(key.program.0).unwrap().to_string();
            target.profiles(predictor.learned()).into_iter().map(name).collect()
        };
        assert_eq!(found("editor", None), ["/jail/usr/bin/editor", "/usr/bin/editor"]);
        assert_eq!(found("/usr/bin/editor", None), ["/usr/bin/editor"]);
        assert_eq!(found("/usr/bin/cc", None), ["/jail/usr/bin/cc"]);
        assert_eq!(found("python", Some("/usr/bin/python3")), ["/usr/bin/python3"]);
        assert_eq!(found("report.py", None), ["/usr/bin/python3"]);
        assert!(found("ditor", None).is_empty() && found("rc", None).is_empty());
    }
}
