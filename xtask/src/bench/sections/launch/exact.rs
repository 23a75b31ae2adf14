//! Profiles from `prefetchd try --exact`.

use anyhow::Result;

use crate::bench::cache::Filesystem;
use crate::bench::disk::DiskKind;
use crate::bench::programs::Program;
use crate::bench::rig::daemon::Learned;
use crate::bench::rig::stage::Stage;
use crate::bench::rig::{Rig, name_of};
use crate::shell::{Run, step};

/// Always on ssd: the pages are the same on any disk, and without read-ahead a slow one takes minutes.
pub fn learn(rig: &Rig, filesystem: Filesystem, programs: &[Program]) -> Result<Learned> {
    let mut stage = Stage::new(rig, DiskKind::Ssd, filesystem, &rig.cache.image(filesystem)?)?;
    let (learned, file) = (Learned::empty(rig)?, rig.scratch("exact.json"));
    for &program in programs.iter().filter(|it| !it.has_window()) {
        stage.make_cold_for(program)?;
        let mut trial = stage.command(&[&rig.daemon()?.to_string_lossy()])?;
        trial.args(["try", "--exact", "--json", "--output"]).arg(&file);
        trial.args(["--", "/usr/bin/unshare", "--net", "--wd=/tmp", "--root"]).arg(&stage.root);
        let report: serde_json::Value = serde_json::from_str(&trial.args(program.argv()).read()?)?;
        let [exact, inexact] = ["prefetched", "inexact"].map(|case| &report[case]["seconds"]);
        let (name, is_kept) = (name_of(program), &report["exact"]);
        step(format!("{name}: {exact} s exact, {inexact} s not; kept exact: {is_kept}"));
        learned.import(rig, &file)?;
    }
    Ok(learned)
}
