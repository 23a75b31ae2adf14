//! The daemon's memory, as a service's data grows. The files are all holes, so they can be huge.

use std::fs::File;
use std::path::Path;

use anyhow::Result;

use crate::bench::cache::empty_ext4;
use crate::bench::loader::Loader;
use crate::bench::report::{Report, Target};
use crate::bench::rig::Rig;
use crate::bench::rig::cgroup::MemoryLimit;
use crate::bench::rig::daemon::{Daemon, NO_ANTICIPATION};
use crate::bench::rig::mount::Mount;
use crate::bench::sections::MEGABYTE;
use crate::bench::workload::Workload;

/// The default of `[learn] max_memory`.
const MAX_MEMORY_BYTES: f64 = (32 << 20) as f64;

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let image = rig.new_directory("holes")?.join("image");
    empty_ext4(&image, 1000)?;
    let mount = Mount::image(&image, &rig.cache.directory("mnt")?)?;
    // Or the data would push the rest of the machine out of the cache.
    let _limit = MemoryLimit::impose(&rig.top, 2 << 30)?;
    let file = mount.path().join("data");
    let look_ups = |has_writers| Workload::LookUps { file: file.clone(), has_writers };
    let stream = Workload::Load(Loader { files: vec![file.clone()], ..Loader::default() });
    let cases = [
        ("A stream", stream, 16),
        ("Look-ups in a table", look_ups(true), 512),
        ("Look-ups in a read-only index", look_ups(false), 512),
    ];
    for (name, work, most_gib) in cases {
        let least = peak_megabytes(rig, &work, &file, 1)?;
        let most = peak_megabytes(rig, &work, &file, most_gib)?;
        let what = format!("{name}: more memory for {most_gib} GiB than for one");
        let target = Target::AtMost(MAX_MEMORY_BYTES / MEGABYTE);
        report.check(&what, most - least, " MB", target, &format!("from {least:.0} MB"))?;
    }
    Ok(())
}

/// Of a new daemon that sees `work` twice, so that it also uses what it has learned.
fn peak_megabytes(rig: &Rig, work: &Workload, file: &Path, gib: u64) -> Result<f64> {
    let daemon = Daemon::start(rig, NO_ANTICIPATION, None)?;
    daemon.reset_peak_memory()?;
    for _ in 0..2 {
        File::create(file)?.set_len(gib << 30)?;
        work.time(rig, &rig.watched)?;
        daemon.digest()?;
    }
    Ok(daemon.peak_memory_bytes()? / MEGABYTE)
}
