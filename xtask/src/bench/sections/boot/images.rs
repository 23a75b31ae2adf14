//! The two images that are booted: one that was baked, and one whose daemon has seen it boot.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::architecture::Architecture;
use crate::bench::rig::Rig;
use crate::bench::rig::process::check_interrupt;
use crate::package;
use crate::shell::{Run, step};
use crate::vm::guest::{Base, Guest, Initramfs, Kernel};

/// Kernel arguments that keep both the daemon and the initramfs's hook from starting.
pub const WITHOUT_SERVICE: &str = "systemd.mask=prefetchd.service prefetchd.replay=0";
const AWAIT_HINTS: &str = "until journalctl -b -u prefetchd | grep 'next boot'; do sleep 2; done";

pub struct Images {
    /// Provisioned in one boot, and never booted since.
    pub baked: PathBuf,
    pub taught: PathBuf,
}

impl Images {
    /// Also returns a guest that can boot either.
    pub fn build(rig: &Rig) -> Result<(Self, Guest)> {
        let base = Base::prepare_for(Architecture::X86_64, Initramfs::Tools, &["python3"])?;
        let mut guest = Guest::new(&base, Kernel::V6_12, &rig.cache.directory("guest")?)?;
        let directory = rig.new_directory("package")?;
        let script = directory.join("provision.sh");
        fs::write(&script, include_str!("provision.sh"))?;
        guest.put(&script, "/root/provision.sh")?;
        guest.put(&package::deb(rig.daemon()?, &directory)?, "/root/prefetchd.deb")?;
        if let Some(config) = &rig.options.config {
            guest.put(&config.canonicalize()?, "/root/bench.toml")?;
        }
        step("installing the package, and baking");
        eprint!("{}", guest.boot("sh /root/provision.sh")?);
        guest.adopt_initramfs()?;
        let images =
            Self { baked: guest.disk.with_file_name("baked.ext4"), taught: guest.disk.clone() };
        Command::new("cp").arg("--sparse=always").args([&images.taught, &images.baked]).run()?;

        guest.kernel_arguments = vec![WITHOUT_SERVICE.into()];
        guest.boot("rm -r /var/lib/prefetchd")?;
        guest.kernel_arguments.clear();
        for _ in 0..rig.options.learning_launches() {
            check_interrupt()?;
            step("learning a boot");
            eprint!("{}", guest.boot(AWAIT_HINTS)?);
        }
        [&images.baked, &images.taught]
            .into_iter()
            .try_for_each(|it| File::open(it)?.sync_all())?;
        Ok((images, guest))
    }
}
