//! The systems that guests stand for. Each has a script in `checks/`, named as on the command line.

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;

use super::base::{Base, Initramfs};
use super::kernel::Kernel;
use crate::architecture::Architecture;

const ROOT_ON_LUKS: &str =
    "root=/dev/mapper/system-root cryptopts=target=encrypted,source=/dev/vda,key=/luks.key,luks";
const MASKED: &str = "systemd.mask=prefetchd.service";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Scenario {
    /// The service from installation to removal, as a .deb, an .rpm and a bare binary
    Service,
    /// The hook of initramfs-tools: baked, damaged and foreign hints, LVM on LUKS, and removal
    Boot,
    /// The hook of dracut
    Dracut,
    /// The system on LVM on LUKS, with separate /home, /var and /usr/local
    LvmOnLuks,
    /// A program's files on a thin volume
    Thin,
    /// The system on btrfs, with subvolumes and compression
    Btrfs,
    /// The multi-generational LRU, with a full cache
    Mglru,
    /// lockdown=integrity, and the refusal of lockdown=confidentiality
    Lockdown,
    /// A program under memory.max and io.max
    Limits,
    /// A container that is learned while warm, on a kernel without tracepoints for faults on files
    Container,
    /// Launches in quick succession, where fexit takes over from sys_exit
    Fexit,
    /// From the package of 0.1.0, and from its `install`
    Upgrade,
    /// The tarball's binary on a slow disk, with no build tools
    Tarball,
    /// The recipes of the manual, as they are written
    Recipes,
}

/// One function of a scenario's script, and the kernel arguments of the boot that runs it.
#[derive(Clone)]
pub struct Boot {
    pub function: &'static str,
    pub kernel_arguments: String,
}

impl Scenario {
    /// The kernels that it runs on unless one is named.
    pub fn kernels(self) -> &'static [Kernel] {
        match self {
            Self::Service => &[Kernel::V6_1, Kernel::V6_12],
            Self::Fexit => &[Kernel::V6_12, Kernel::Newest],
            Self::Boot | Self::LvmOnLuks | Self::Lockdown | Self::Container | Self::Upgrade => {
                &[Kernel::V6_1]
            }
            Self::Dracut
            | Self::Thin
            | Self::Btrfs
            | Self::Mglru
            | Self::Limits
            | Self::Tarball
            | Self::Recipes => &[Kernel::V6_12],
        }
    }

    /// Those that the matrix adds.
    pub fn further_kernels(self) -> &'static [Kernel] {
        match self {
            Self::Service => &[Kernel::Newest, Kernel::V6_1Arm64, Kernel::V6_12Arm64Pages16k],
            Self::Container | Self::Tarball => &[Kernel::V6_1Arm64],
            _ => &[],
        }
    }

    pub fn base(self, kernel: Kernel) -> Result<Base> {
        if kernel == Kernel::Newest {
            return Base::with_newest_kernel(&["jq", "rpm"]);
        }
        let architecture = kernel.architecture();
        let (initramfs, packages): (_, &[&str]) = match (self, architecture) {
            (Self::Dracut, _) => (Initramfs::None, &["jq", "dracut-core"]),
            (Self::Recipes, _) => {
                (Initramfs::None, &["curl", "git", "postgresql-15", "python3", "sudo"])
            }
            (Self::Boot | Self::LvmOnLuks | Self::Thin | Self::Btrfs, _) => {
                (Initramfs::Debian, &["jq", "btrfs-progs", "thin-provisioning-tools"])
            }
            (_, Architecture::X86_64) => (Initramfs::None, &["jq", "rpm"]),
            (_, Architecture::Arm64) => (Initramfs::Drivers, &["jq", "rpm"]),
        };
        Base::prepare_for(architecture, initramfs, packages)
    }

    pub fn boots(self) -> Vec<Boot> {
        let boots = |arguments: &str, functions: &[&'static str]| -> Vec<Boot> {
            functions
                .iter()
                .map(|function| Boot { function, kernel_arguments: arguments.into() })
                .collect()
        };
        let moved_to = |root| {
            let installation = boots("", &["move_in"]);
            installation.into_iter().chain(boots(root, &["learn", "prefetch"])).collect()
        };
        match self {
            Self::Service => boots("", &["first_boot", "second_boot", "third_boot", "last_boot"]),
            Self::Boot => [
                boots("", &["bake"]),
                boots(MASKED, &["by_hook"]),
                boots("", &["damaged"]),
                boots(ROOT_ON_LUKS, &["foreign"]),
                boots(&format!("{ROOT_ON_LUKS} {MASKED}"), &["by_hook_on_luks"]),
                boots(&format!("{MASKED} prefetchd.replay=0"), &["remove"]),
                boots("", &["with_old_initramfs", "with_new_initramfs"]),
            ]
            .concat(),
            Self::Dracut => [boots("", &["bake"]), boots(MASKED, &["by_hook"])].concat(),
            Self::LvmOnLuks => moved_to(ROOT_ON_LUKS),
            Self::Btrfs => moved_to("root=LABEL=system rootflags=subvol=root,compress=zstd:1"),
            Self::Thin | Self::Mglru | Self::Limits | Self::Container => {
                boots("", &["learn", "prefetch"])
            }
            Self::Lockdown => {
                let mut all =
                    boots("lockdown=integrity", &["learn_locked_down", "prefetch_locked_down"]);
                all.extend(boots("lockdown=confidentiality", &["refuse"]));
                all
            }
            Self::Upgrade => boots(
                "",
                &["learn", "upgrade", "install_released_binary", "upgrade_binary", "remove_binary"],
            ),
            Self::Fexit => boots("", &["learn_in_succession"]),
            Self::Tarball => boots("", &["learn", "speed_up"]),
            Self::Recipes => boots("systemd.mask=postgresql.service", &["follow_all"]),
        }
    }

    /// How many reads a second the blank disks serve, if they are to be slow.
    pub fn reads_per_second(self) -> Option<u32> {
        (self == Self::Tarball).then_some(30)
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(self.to_possible_value().expect("no scenario is hidden").get_name())
    }
}
