//! Whole jobs on real files, under a made-up mount table.

use std::sync::{Arc, mpsc};

use tempfile::NamedTempFile;

use super::{Fetcher, Monitor};
use crate::plan::{Holdback, Job, JobKind, JobReport};
use crate::sys::mounts::Mounts;
use crate::testing::forecast_of;
use crate::types::{Bytes, Demand, DeviceNumber, Uid};

/// Others saturate these disks, and have never touched the rest.
pub struct Busy(pub Vec<DeviceNumber>);

impl Monitor for Busy {
    fn demand(&self, disk: DeviceNumber) -> Option<Demand> {
        let span = std::time::Duration::from_secs(1);
        self.0.contains(&disk).then_some(Demand { span, reads: 100_000, ..Demand::default() })
    }

    fn watch_inode(&self, _: u64) {}

    fn take_new_leases(&self) -> bool {
        false
    }
}

/// A hole in a tmpfs is like any file on ZFS: however it is read, the page cache shows none of it.
struct UncachedFile {
    file: NamedTempFile,
    mounts: Arc<Mounts>,
    fetcher: Fetcher,
}

impl UncachedFile {
    fn on(fs_type: &str) -> Self {
        let file = NamedTempFile::new_in(std::fs::canonicalize("/dev/shm").unwrap()).unwrap();
        file.as_file().set_len(Bytes::mib(1).0).unwrap();
        let table = format!("1 0 0:99 / / rw - {fs_type} pool rw");
        let mounts = Arc::new(Mounts::parse(table.as_bytes()));
        Self { file, mounts, fetcher: Fetcher::new(Busy(Vec::new())) }
    }

    fn serve(&self, has_missed: bool) -> JobReport {
        let forecast = forecast_of(&[self.file.path().to_str().unwrap()]);
        let kind = if has_missed { JobKind::Recheck } else { JobKind::Launch };
        let job = Job::new(kind, forecast, Uid::ROOT, &Arc::default());
        let (sender, reports) = mpsc::channel();
        let done = move |report| sender.send(report).unwrap();
        self.fetcher.start(job, Arc::clone(&self.mounts), || {}, done).unwrap();
        reports.recv().unwrap()
    }
}

#[test]
fn a_filesystem_that_keeps_nothing_is_left_alone_but_zfs_is_not() {
    let third_launch = |fs_type| {
        let file = UncachedFile::on(fs_type);
        let [_, _, report] = [(); 3].map(|()| file.serve(true));
        (report.fetched_bytes(), report.holdbacks)
    };
    assert_eq!(third_launch("erofs"), (Bytes::ZERO, vec![Holdback::Uncaching("erofs".into())]));
    assert_eq!(third_launch("zfs"), (Bytes::mib(1), vec![]));
}

#[test]
fn a_launch_on_zfs_is_warm_while_its_names_are_cached_and_it_does_not_miss() {
    assert!(UncachedFile::on("erofs").serve(false).was_cold);
    assert!(UncachedFile::on("zfs").serve(false).found_all_cached());
}
