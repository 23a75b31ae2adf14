//! Block devices, and where things lie on them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Bytes, PageRange, PageSet};

/// A device number, in the kernel's own encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceNumber(pub u32);

impl DeviceNumber {
    pub fn new(major: u32, minor: u32) -> Self {
        Self(major << 20 | minor)
    }

    pub fn from_stat(device: libc::dev_t) -> Self {
        Self::new(libc::major(device), libc::minor(device))
    }

    /// From "8:1".
    pub fn parse(text: &str) -> Option<Self> {
        let (major, minor) = text.trim().split_once(':')?;
        Some(Self::new(major.parse().ok()?, minor.parse().ok()?))
    }

    pub fn is_anonymous(self) -> bool {
        self.0 >> 20 == 0
    }
}

impl std::fmt::Display for DeviceNumber {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.0 >> 20, self.0 & 0xf_ffff)
    }
}

/// What limits a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeviceClass {
    /// Seeks.
    Spinning,
    /// Requests a second, as on a cloud volume.
    Limited,
    /// Bytes a second.
    Fast,
}

/// What was asked of a device, neither by the daemon nor by a launch that it is serving.
#[derive(Clone, Copy, Debug, Default)]
pub struct Demand {
    /// The time that the counts cover, up to now.
    pub span: Duration,
    /// The time since the last request.
    pub idle: Duration,
    pub reads: u64,
    pub bytes: Bytes,
}

/// A part of a file that is contiguous on its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub pages: PageRange,
    pub position: Bytes,
}

/// Where the inodes and directories of a launch lie on its ext4 filesystems, and all that it uses of
/// its squashfs images. Only ever a hint.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    pub volumes: Vec<VolumeLayout>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VolumeLayout {
    /// For an image, it is made of the file's size and stamp.
    pub uuid: [u8; 16],
    /// Pages of the block device, or of the image.
    pub metadata: PageSet,
}
