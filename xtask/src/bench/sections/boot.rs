//! A guest's boot from a modelled disk, with the packaged service and with it masked.

use anyhow::{Context, Result};

use super::MEGABYTE;
use crate::bench::chosen;
use crate::bench::disk::{Disk, DiskKind};
use crate::bench::report::{Pairs, Report, Target, both_ways};
use crate::bench::rig::process::check_interrupt;
use crate::bench::rig::{Rig, name_of};
use crate::package;
use crate::shell::step;
use crate::vm::guest::{Base, Guest, Kernel};

/// Runs once multi-user.target is reached.
const PROGRAM: &str = "python3 -c 'import asyncio, email.parser, json, sqlite3, ssl, unittest'";

/// QEMU's NVMe disk never says that it rotates, as a hard disk would.
const ROTATION_UNIT: &str = "\
[Unit]
DefaultDependencies=no
Before=systemd-remount-fs.service
ConditionKernelCommandLine=disk_rotates

[Service]
Type=oneshot
ExecStart=/bin/sh -c 'echo 1 >/sys/block/nvme0n1/queue/rotational'

[Install]
WantedBy=sysinit.target
";

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let mut guest = teach(rig)?;
    let image = guest.disk.clone();
    std::fs::File::open(&image)?.sync_all()?;
    (guest.direct_io, guest.discard_writes) = (true, true);
    report.heading("Boot to multi-user.target and one program, on an emulated CPU")?;
    for kind in chosen(&rig.options.disk, &[DiskKind::Hdd, DiskKind::Ssd]) {
        report.attempt(&name_of(kind), |report| {
            let disk = Disk::attach(rig, kind, &image)?;
            guest.disk = disk.device.clone();
            let (mut seconds, mut megabytes) = (Pairs::new(), Pairs::new());
            for round in 0..rig.options.rounds(7) {
                let [off, on] = both_ways(round, |on| boot(&mut guest, &disk, kind, on))?;
                seconds.push([off.0, on.0]);
                megabytes.push([off.1, on.1]);
            }
            let name = name_of(kind);
            report.slowdown(&format!("Time on {name}"), &seconds, " s", Target::AtMost(0.0))?;
            report.slowdown(&format!("Bytes read on {name}"), &megabytes, " MB", Target::None)
        })?;
    }
    Ok(())
}

/// A guest in which the package is installed, and has seen the learning boots.
fn teach(rig: &Rig) -> Result<Guest> {
    let base = Base::prepare(&["python3"])?;
    let guest = Guest::new(&base, Kernel::V6_12, &rig.cache.directory("guest")?)?;
    let directory = rig.new_directory("package")?;
    let (deb, unit) =
        (package::deb(rig.daemon()?, &directory)?, directory.join("rotation.service"));
    std::fs::write(&unit, ROTATION_UNIT)?;
    guest.put(&unit, "/etc/systemd/system/rotation.service")?;
    guest.put(&deb, "/root/prefetchd.deb")?;
    let mut install =
        String::from("dpkg -i /root/prefetchd.deb && systemctl enable prefetchd rotation");
    if let Some(config) = &rig.options.config {
        guest.put(&config.canonicalize()?, "/root/bench.toml")?;
        install += " && install -D -m 644 /root/bench.toml /etc/prefetchd/conf.d/bench.toml";
    }
    step("installing the package");
    guest.boot(&install)?;
    for _ in 0..rig.options.learning_launches() {
        check_interrupt()?;
        step("learning a boot");
        // The pause lets the boot's launch come to its end.
        guest.boot(&format!("{PROGRAM} && sleep 7 && prefetchd status"))?;
    }
    Ok(guest)
}

/// Seconds from the kernel's start to the program's end, and megabytes read.
fn boot(guest: &mut Guest, disk: &Disk, kind: DiskKind, with_daemon: bool) -> Result<(f64, f64)> {
    check_interrupt()?;
    let (arguments, check) = if with_daemon {
        (Vec::new(), "prefetchd status >/dev/null")
    } else {
        (vec!["systemd.mask=prefetchd.service".into()], "! systemctl -q is-active prefetchd")
    };
    guest.kernel_arguments = arguments;
    if matches!(kind, DiskKind::Hdd | DiskKind::Hdd2560) {
        guest.kernel_arguments.push("disk_rotates".into());
    }
    disk.make_cold()?;
    let before = disk.reads()?;
    let output = guest.boot(&format!("{PROGRAM} && cat /proc/uptime && {check}"))?;
    let uptime = output.split(' ').next().and_then(|seconds| seconds.parse().ok());
    let seconds = uptime.with_context(|| format!("the guest printed no uptime: {output}"))?;
    Ok((seconds, disk.reads()?.since(before).bytes as f64 / MEGABYTE))
}
