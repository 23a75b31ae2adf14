//! How a file is named.
//!
//! Device and inode numbers change with reboots, upgrades and copies, so a file is known by its
//! path. The path is free of symlinks and spelt as the daemon sees it, however it was opened.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

/// A digest of a [`FileName`]: the same on every machine and in every run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub u64);

/// Whose view of the filesystem a path is spelt in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Scope {
    /// The daemon's.
    Host,
    /// The daemon's, but absolute symlinks restart after the first `root_len` bytes.
    /// Only look-ups have this scope, since only they hold symlinks.
    Chroot { root_len: u16 },
    /// The program's, on a mount that the daemon cannot see. There one path can mean many files,
    /// and the stamp tells them apart.
    Private(FileStamp),
}

/// A digest of a file's size and modification time. What was learned of its pages holds while
/// this stays the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileStamp(pub u32);

impl FileStamp {
    /// Whole seconds only, because copies of an image often keep no more.
    pub fn new(size_bytes: u64, modified_unix_s: i64) -> Self {
        let seed = modified_unix_s.cast_unsigned();
        Self(XxHash3_64::oneshot_with_seed(seed, &size_bytes.to_le_bytes()) as u32)
    }
}

/// An absolute path and its scope. Cheap to clone; displays with control characters escaped.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FileName {
    pub scope: Scope,
    pub bytes: Arc<[u8]>,
}

impl FileName {
    pub fn new(scope: Scope, path: &[u8]) -> Self {
        Self { scope, bytes: path.into() }
    }

    pub fn host(path: &[u8]) -> Self {
        Self::new(Scope::Host, path)
    }

    pub fn id(&self) -> FileId {
        let seed = match self.scope {
            Scope::Host => 0,
            Scope::Chroot { root_len } => 1 << 32 | u64::from(root_len),
            Scope::Private(stamp) => 2 << 32 | u64::from(stamp.0),
        };
        FileId(XxHash3_64::oneshot_with_seed(seed, &self.bytes))
    }

    /// The directory that holds it, as a look-up that lists it is named.
    pub fn directory(&self) -> Self {
        let end = self.bytes.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
        Self::new(self.scope, &self.bytes[..end])
    }

    pub fn last_component(&self) -> &[u8] {
        self.bytes.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
    }

    pub fn is_private(&self) -> bool {
        matches!(self.scope, Scope::Private(_))
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&super::text::escape(&self.bytes))
    }
}
