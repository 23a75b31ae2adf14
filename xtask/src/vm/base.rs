//! Debian 12 root filesystems with systemd, and their kernels. Each is built once and cached.

use std::hash::{BuildHasher, BuildHasherDefault, Hash};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::Result;

use super::kernel::Kernel;
use crate::architecture::Architecture;
use crate::shell::{Run, as_root};
use crate::{debian, workspace};

const CUSTOMIZE: &str = include_str!("customize.sh");

/// Takes a kernel's unpacked packages, the guest's tree, and the release.
const INSTALL_KERNEL: &str = r#"
mkdir -p "$2/usr/lib/modules"
cp -r "$1/usr/lib/modules/$3" "$2/usr/lib/modules"
cp "$(find "$1" -type f -name 'vmlinuz*' | head -1)" "$2/boot/vmlinuz-$3"
/sbin/depmod --basedir "$2" "$3""#;
const PACKAGES: [&str; 3] = ["systemd-sysv", "udev", "e2fsprogs"];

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
    /// Debian's own, as a cloud image has it.
    Tools,
    /// The same, which also opens LUKS and LVM.
    Debian,
}

impl Initramfs {
    fn packages(self) -> &'static [&'static str] {
        // The kernels depend on some initramfs builder. tiny-initramfs takes no time.
        match self {
            Self::None => &["tiny-initramfs"],
            Self::Drivers => &["tiny-initramfs", "busybox-static"],
            Self::Tools => &["initramfs-tools", "zstd"],
            Self::Debian => &["initramfs-tools", "cryptsetup-initramfs", "lvm2", "zstd"],
        }
    }

    /// The function of `customize.sh` that makes it.
    fn function(self) -> &'static str {
        match self {
            Self::None => "no_initramfs",
            Self::Drivers => "drivers_initramfs",
            Self::Tools | Self::Debian => "debian_initramfs",
        }
    }
}

/// A root filesystem and its kernels.
pub struct Base {
    directory: PathBuf,
    initramfs: Initramfs,
}

impl Base {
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
        let packages =
            [&PACKAGES[..], &kernels.map(Kernel::package), initramfs.packages(), extra_packages]
                .concat();
        let base = Self::of_recipe(&packages, initramfs);
        if !base.image().exists() {
            if initramfs != Initramfs::None {
                debian::install(&["cpio", "kmod", "xz-utils"])?;
            }
            let customize = |tree: &Path| base.customize(tree, &kernels);
            debian::build_image(&base.image(), architecture, &packages, 768, customize)?;
        }
        Ok(base)
    }

    /// The same with [`Kernel::Newest`] alone, built again whenever Debian has a newer one.
    pub fn with_newest_kernel(extra_packages: &[&str]) -> Result<Self> {
        debian::install(&["qemu-system-x86", "e2fsprogs", "cpio", "kmod", "xz-utils"])?;
        let (kernel, initramfs) = (Kernel::Newest, Initramfs::Drivers);
        let archive = debian::unstable(kernel.architecture())?;
        let release = archive.kernel_release(kernel.package())?;
        let packages = [&PACKAGES[..], &["kmod", "busybox-static"], extra_packages].concat();
        let base = Self::of_recipe((&packages, &release), initramfs);
        let customize = |tree: &Path| {
            let unpacked = tempfile::tempdir_in(directory())?;
            for part in ["base", "binary", "modules"] {
                archive.unpack(&format!("linux-{part}-{release}"), unpacked.path())?;
            }
            let mut install = as_root("sh");
            install.args(["-ec", INSTALL_KERNEL, "sh"]).args([unpacked.path(), tree]);
            install.arg(&release).run()?;
            base.customize(tree, &[kernel])
        };
        if !base.image().exists() {
            debian::build_image(&base.image(), kernel.architecture(), &packages, 768, customize)?;
        }
        Ok(base)
    }

    fn of_recipe(recipe: impl Hash, initramfs: Initramfs) -> Self {
        let hash = BuildHasherDefault::<twox_hash::XxHash3_64>::new().hash_one((recipe, CUSTOMIZE));
        Self { directory: directory().join(format!("base-{hash:016x}")), initramfs }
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

    fn customize(&self, tree: &Path, kernels: &[Kernel]) -> Result<()> {
        fs::create_dir_all(&self.directory)?;
        as_root("sh")
            .args(["-c", CUSTOMIZE, "customize.sh"])
            .args([tree, &self.directory])
            .arg(self.initramfs.function())
            .args(kernels.iter().map(|kernel| kernel.version()))
            .run()
    }
}
