//! A file's name as the document spells it.

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};

use crate::predict::Kind;
use crate::types::text::{escape, unescape};
use crate::types::{FileName, FileStamp, Scope};

pub const MAX_PATH_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PortableName {
    pub path: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    root_length: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    private: Option<FileStamp>,
}

impl PortableName {
    pub fn of(name: &FileName) -> Self {
        let (root_length, private) = match name.scope {
            Scope::Host => (None, None),
            Scope::Chroot { root_len } => (Some(root_len), None),
            Scope::Private(stamp) => (None, Some(stamp)),
        };
        Self { path: escape(&name.bytes), root_length, private }
    }

    pub fn restore(&self, kind: Kind) -> anyhow::Result<FileName> {
        let path = unescape(&self.path);
        ensure!(path.len() <= MAX_PATH_BYTES, "a path is longer than {MAX_PATH_BYTES} bytes");
        // Any other spelling of a file would slip past the exclusions.
        let is_plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..");
        let is_real =
            kind == Kind::Lookup || path.split(|&byte| byte == b'/').skip(1).all(is_plain);
        let is_absolute = path.starts_with(b"/") && !path.contains(&0);
        ensure!(is_absolute && is_real, "{} is not a plain absolute path", self.shown());
        let scope = match (self.root_length, self.private) {
            (None, None) => Scope::Host,
            (None, Some(stamp)) => Scope::Private(stamp),
            (Some(root_len), None) if usize::from(root_len) <= path.len() => {
                Scope::Chroot { root_len }
            }
            _ => bail!("the root_length of {} does not fit it", self.shown()),
        };
        Ok(FileName::new(scope, &path))
    }

    /// The text came from outside, and may not have been escaped at all.
    pub fn shown(&self) -> String {
        escape(&unescape(&self.path)).chars().take(200).collect()
    }
}
