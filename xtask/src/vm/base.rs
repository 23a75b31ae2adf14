//! Debian 12 root filesystems with systemd, and their kernels. Each is built once and cached.

use std::hash::{BuildHasher, BuildHasherDefault};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Result;

use super::kernel::Kernel;
use crate::architecture::Architecture;
use crate::shell::{Run, as_root};
use crate::{debian, workspace};

const CUSTOMIZE: &str = include_str!("customize.sh");

/// Where images and logs are kept.
pub fn directory() -> PathBuf {
    env::var_os("PREFETCHD_VM_DIR").map_or_else(|| workspace::target_dir().join("vm"), Into::into)
}

/// How a guest reaches its root filesystem.
#[derive(Clone, Copy, Hash, PartialEq, Eq)]
pub enum Initramfs {
    /// Debian's cloud kernels for x86-64 have NVMe and ext4 built in.
    None,
    /// Loads those two drivers, and does nothing else.
    Drivers,
    /// Debian's own, which also opens LUKS and LVM.
    Debian,
}

impl Initramfs {
    fn packages(self) -> &'static [&'static str] {
        // The kernels depend on some initramfs builder. tiny-initramfs takes no time.
        match self {
            Self::None => &["tiny-initramfs"],
            Self::Drivers => &["tiny-initramfs", "busybox-static"],
            Self::Debian => &["initramfs-tools", "cryptsetup-initramfs", "lvm2", "zstd"],
        }
    }

    /// The function of `customize.sh` that makes it.
    fn function(self) -> &'static str {
        match self {
            Self::None => "no_initramfs",
            Self::Drivers => "drivers_initramfs",
            Self::Debian => "debian_initramfs",
        }
    }
}

/// A root filesystem and its kernels.
pub struct Base {
    directory: PathBuf,
    initramfs: Initramfs,
}

impl Base {
    /// The x86-64 base that has `extra_packages`, and boots with no initramfs.
    pub fn prepare(extra_packages: &[&str]) -> Result<Self> {
        Self::prepare_for(Architecture::X86_64, Initramfs::None, extra_packages)
    }

    /// The cached base, built first if there is none.
    pub fn prepare_for(
        architecture: Architecture,
        initramfs: Initramfs,
        extra_packages: &[&str],
    ) -> Result<Self> {
        let emulator = match architecture {
            Architecture::X86_64 => "qemu-system-x86",
            Architecture::Arm64 => "qemu-system-arm",
        };
        debian::install(&[emulator, "e2fsprogs"])?;
        let kernels = Kernel::of(architecture);
        let packages = [
            &["systemd-sysv", "udev", "e2fsprogs"][..],
            &kernels.map(Kernel::package),
            initramfs.packages(),
            extra_packages,
        ]
        .concat();
        let recipe = BuildHasherDefault::<twox_hash::XxHash3_64>::new();
        let name = format!("base-{:016x}", recipe.hash_one((&packages, CUSTOMIZE)));
        let base = Self { directory: directory().join(name), initramfs };
        if !base.image().exists() {
            if initramfs != Initramfs::None {
                debian::install(&["cpio", "kmod", "xz-utils"])?;
            }
            let customize = |tree: &Path| base.customize(tree, kernels);
            debian::build_image(&base.image(), architecture, &packages, 768, customize)?;
        }
        Ok(base)
    }

    pub(super) fn image(&self) -> PathBuf {
        self.directory.join("root.ext4")
    }

    pub(super) fn kernel(&self, kernel: Kernel) -> PathBuf {
        self.directory.join(format!("vmlinuz-{}", kernel.version()))
    }

    pub(super) fn initramfs(&self, kernel: Kernel) -> Option<PathBuf> {
        let name = format!("initramfs-{}", kernel.version());
        (self.initramfs != Initramfs::None).then(|| self.directory.join(name))
    }

    fn customize(&self, tree: &Path, kernels: [Kernel; 2]) -> Result<()> {
        fs::create_dir_all(&self.directory)?;
        as_root("sh")
            .args(["-c", CUSTOMIZE, "customize.sh"])
            .args([tree, &self.directory])
            .arg(self.initramfs.function())
            .args(kernels.map(Kernel::version))
            .run()
    }
}
