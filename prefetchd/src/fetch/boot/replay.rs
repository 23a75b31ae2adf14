//! Turns a boot's hints into jobs for the reader. Whatever they say, that is only reading.

use std::io;
use std::sync::Arc;

use super::filesystem::RootFilesystem;
use crate::config::Policy;
use crate::fetch::Fetcher;
use crate::fetch::monitor::NoProbes;
use crate::plan::{Heading, Job, Manner, Owner, Yielding};
use crate::predict::{Forecast, Item};
use crate::sys::block::{Disk, block_starts};
use crate::types::{
    BootFile, BootHints, Bytes, DeviceClass, FileName, Layout, Probability, Rank, Uid, VolumeLayout,
};

const MANNER: Manner = Manner { yielding: Yielding::Never, reads_names: true, ..Manner::PLAIN };

/// Returns once all has been read. The hints have had the operator's exclusions and limits applied,
/// so the jobs need none of the settings.
pub fn replay_boot(filesystem: &RootFilesystem, mut hints: BootHints) -> io::Result<()> {
    let uuid = filesystem.open_ext4().map(|volume| volume.uuid);
    hints.layout.take_if(|layout| Some(layout.uuid) != uuid);
    hints.files.retain(|file| filesystem.holds(&file.path));
    let mut policy = Policy::default();
    if let Some(disk) = &filesystem.disk {
        // Naming the class spares the boot the reads that would time the disk.
        policy.config.devices.insert(disk.name.clone(), prepare(disk, &hints));
    }

    let (policy, fetcher) = (Arc::new(policy), Fetcher::new(NoProbes));
    let (of_init, others) = hints.files.split_at(hints.files.partition_point(|it| it.is_of_init));
    for forecast in [forecast(of_init, None), forecast(others, hints.layout)] {
        let job = Job::new(forecast, MANNER, Owner::user(Uid::ROOT), Heading::Profile, &policy);
        let job = Job { budget: Bytes(u64::MAX), ..job };
        fetcher.perform(job, Arc::clone(&filesystem.view.mounts))?;
    }
    Ok(())
}

/// Has a volume that is restored lazily fetch every block of the hints at once. Returns the disk's class.
fn prepare(disk: &Disk, hints: &BootHints) -> DeviceClass {
    // A hypervisor's disk claims to spin whatever it is. On a hard disk this would be a second pass.
    if disk.claims_to_spin() && !disk.restores_lazily(&hints.block_starts) {
        return DeviceClass::Spinning;
    }
    hints.layout.iter().for_each(|layout| disk.touch(&block_starts(&layout.metadata), || true));
    disk.touch(&hints.block_starts, || true);
    DeviceClass::Limited
}

/// `files` are in the order of the disk, which is kept.
fn forecast(files: &[BootFile], layout: Option<VolumeLayout>) -> Arc<Forecast> {
    let items = files.iter().zip(0..).map(|(BootFile { path, pages, .. }, place)| {
        Item::file(FileName::host(path), Bytes::ZERO, pages, Rank(place), Probability::CERTAIN)
    });
    let mut forecast = Forecast::new(items.collect());
    forecast.layout = Arc::new(Layout { volumes: layout.into_iter().collect() });
    Arc::new(forecast)
}
