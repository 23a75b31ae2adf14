//! Many launches that are cold at the same time, and then once more.
//!
//! Each is a shell that waits, and then reads files of its own. It counts as served if it finds
//! nearly all of them cached, by the kernel's count of what it had to read.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::bench::disk::DiskKind;
use crate::bench::report::{Report, Target};
use crate::bench::rig::container::Container;
use crate::bench::rig::daemon::{Build, Daemon, NO_ANTICIPATION};
use crate::bench::rig::launch::Launch;
use crate::bench::rig::process::{field, pause, wait_until};
use crate::bench::rig::stage::Stage;
use crate::bench::rig::{Rig, name_of};
use crate::bench::sections::cold_stage;
use crate::bench::tree::{POOL, POOL_FILE_BYTES};
use crate::bench::workload::numbered;
use crate::debian;

const PROGRAMS: u64 = 100;
const BETWEEN_PROGRAMS: Duration = Duration::from_millis(90);
const CONTAINERS: u64 = 20;
const FILES_EACH: u64 = 32;
/// Of its own files, what a launch that was served may still have had to read.
const MOST_MISSED_SHARE: f64 = 0.1;

type Round = fn(&Rig, &Stage) -> Result<()>;

pub fn run(rig: &Rig, disk: DiskKind, report: &mut Report) -> Result<()> {
    debian::install(&["runc"])?;
    let mut stage = cold_stage(rig, disk)?;
    report.heading(&format!("Crowds on {}", name_of(disk)))?;
    let crowds: [(&str, u64, Round); 2] =
        [("Programs", PROGRAMS, start_programs), ("Containers", CONTAINERS, start_containers)];
    for (name, count, round) in crowds {
        let mut served_by = |build| -> Result<f64> {
            let daemon = Daemon::start_build(rig, build, NO_ANTICIPATION, None)?;
            for _ in 0..2 {
                stage.make_cold()?;
                round(rig, &stage)?;
                daemon.digest()?;
            }
            (0..count).map(|number| Ok(f64::from(was_served(&stage, number)?))).sum()
        };
        let served = served_by(Build::Current)?;
        let baseline = rig.options.baseline.as_ref().map(|_| served_by(Build::Baseline));
        let note = baseline.transpose()?.map(|it| format!("baseline {it}")).unwrap_or_default();
        let what = format!("{name} served the next time");
        report.check(&what, served, "", Target::AtLeast(count as f64), &note)?;
    }
    Ok(())
}

/// `root` and `home` are as the shell sees them.
fn script(number: u64, root: &Path, home: &Path) -> String {
    let files = (number * FILES_EACH..).take(FILES_EACH as usize);
    let files = files.map(|file| numbered(&root.join(POOL), file).display().to_string());
    let (files, counts) = (files.collect::<Vec<_>>().join(" "), home.join(number.to_string()));
    let counts = counts.display();
    format!(
        "sleep 2; cat /proc/$$/io >{counts}.before; cat {files}; cat /proc/$$/io >{counts}.after"
    )
}

fn was_served(stage: &Stage, number: u64) -> Result<bool> {
    let read_bytes = |moment| {
        let counts = fs::read_to_string(stage.home.join(format!("{number}.{moment}")))?;
        field(&counts, "read_bytes:").context("the kernel keeps no I/O counts for tasks")
    };
    let missed_bytes = read_bytes("after")? - read_bytes("before")?;
    Ok(missed_bytes <= MOST_MISSED_SHARE * (FILES_EACH * POOL_FILE_BYTES) as f64)
}

fn start_programs(rig: &Rig, stage: &Stage) -> Result<()> {
    let shells = rig.cache.entry("shells", |directory| {
        fs::create_dir(directory)?;
        (0..PROGRAMS).try_for_each(|number| {
            Ok(fs::copy("/bin/sh", directory.join(format!("shell-{number}"))).map(drop)?)
        })
    })?;
    let mut launches = Vec::new();
    for number in 0..PROGRAMS {
        let shell = shells.join(format!("shell-{number}")).display().to_string();
        let command = stage.command(&[&shell, "-c", &script(number, &stage.root, &stage.home)])?;
        launches.push(Launch::start(rig, command, None, &rig.watched)?);
        pause(BETWEEN_PROGRAMS)?;
    }
    await_all(launches)
}

fn start_containers(rig: &Rig, stage: &Stage) -> Result<()> {
    let create = |number| {
        let script = script(number, Path::new("/"), Path::new("/root"));
        Container::create(rig, stage, &["/bin/sh", "-c", &script])
    };
    let containers = (0..CONTAINERS).map(create).collect::<Result<Vec<_>>>()?;
    await_all(containers.iter().map(|it| it.start(rig)).collect::<Result<_>>()?)
}

/// Dropping one launch would end the others, since they share a cgroup.
fn await_all(mut launches: Vec<Launch>) -> Result<()> {
    wait_until("the crowd to end", Duration::from_secs(120), || {
        launches.iter_mut().try_fold(true, |all, launch| Ok(launch.has_ended()? && all))
    })
}
