//! Whole jobs on real files, under a made-up mount table.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use tempfile::NamedTempFile;

use super::{Fetcher, Monitor};
use crate::config::Policy;
use crate::plan::{Bound, Holdback, Job, JobReport, Look, Manner};
use crate::predict::{Forecast, Item};
use crate::sys::mounts::Mounts;
use crate::testing::job_of;
use crate::types::{
    Bytes, Demand, DeviceClass, DeviceNumber, FileName, FileStamp, PageRange, PageSet, Pid,
    Probability, Rank, Sandbox, Scope,
};

/// Others saturate these disks, and have never touched the rest.
pub struct Busy(pub Vec<DeviceNumber>);

impl Monitor for Busy {
    fn demand(&self, disk: DeviceNumber) -> Option<Demand> {
        let span = std::time::Duration::from_secs(1);
        self.0.contains(&disk).then_some(Demand { span, reads: 100_000, ..Demand::default() })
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

    fn name(&self) -> FileName {
        FileName::host(self.file.path().as_os_str().as_bytes())
    }

    fn serve(&self, has_missed: bool) -> JobReport {
        let look = if has_missed { Look::Everything } else { Look::Sample };
        self.perform(job(
            Manner { look, ..Manner::PLAIN },
            self.name(),
            PageRange::new(0, 256).into(),
        ))
    }

    fn perform(&self, job: Job) -> JobReport {
        self.fetcher.perform(job, Arc::clone(&self.mounts)).unwrap()
    }
}

fn job(manner: Manner, name: FileName, pages: PageSet) -> Job {
    let item = Item::file(name, Bytes::mib(1), &pages, Rank(0), Probability::new(0.95));
    job_of(Arc::new(Forecast::new(vec![item])), manner)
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
fn a_read_that_the_probes_cannot_follow_is_not_counted_if_it_fails() {
    // This passes for a file of one page, and every read of it fails.
    let name = FileName::host(b"/sys/devices/virtual/net/lo/speed".as_slice());
    let job = job(Manner::PLAIN, name, PageRange::new(0, 1).into());
    let report = UncachedFile::on("zfs").perform(job);
    assert_eq!(report.holdbacks, [Holdback::Failing("zfs".into())]);
    assert_eq!(report.fetched_bytes(), Bytes::ZERO);
}

#[test]
fn a_launch_on_zfs_is_warm_while_its_names_are_cached_and_it_does_not_miss() {
    assert!(UncachedFile::on("erofs").serve(false).was_cold);
    assert!(UncachedFile::on("zfs").serve(false).found_all_cached());
}

#[test]
fn an_exited_processs_files_are_found_in_its_layers_or_else_do_not_pass_for_cached() {
    let file = UncachedFile::on("erofs");
    let (name, status) = (file.name(), file.file.as_file().metadata().unwrap());
    let layer = name.directory().bytes.strip_suffix(b"/").unwrap().to_vec();
    let scope = Scope::Private(FileStamp::new(status.len(), status.mtime()));
    let private = FileName::new(scope, &name.bytes[layer.len()..]);
    let mut job =
        job(Manner { look: Look::Sample, ..Manner::PLAIN }, private, PageRange::new(0, 256).into());
    job.owner.process = Some(Pid(u32::MAX));
    assert!(!file.perform(job.clone()).found_all_cached());
    job.owner.sandbox =
        Some(Arc::new(Sandbox { layers: vec![layer], image: Some(1), ..Sandbox::default() }));
    assert_eq!(file.perform(job).fetched_bytes(), Bytes::mib(1));
}

#[test]
fn a_bound_on_requests_counts_joined_gaps_but_not_cached_pages() {
    let file = UncachedFile::on("erofs");
    file.file.as_file().write_all_at(&[1; 512 << 10], 0).unwrap();
    let every_other = (0..128).map(|at| PageRange::new(2 * at, 2 * at + 1)).collect();
    let job = job(Manner { bound: Bound::Requests, ..Manner::PLAIN }, file.name(), every_other);
    let report = file.perform(Job { budget: Bytes::kib(102), ..job });
    assert_eq!(report.fetched[&file.name().id()], PageRange::new(128, 153).into());
    assert_eq!(report.holdbacks, [Holdback::Budget]);
}

#[test]
fn a_job_that_needs_a_slow_disk_reports_a_fast_one_even_if_it_asks_only_for_siblings() {
    let file = UncachedFile::on("erofs");
    let mut policy = Policy::default();
    policy.config.devices.insert("erofs".to_owned(), DeviceClass::Fast);
    let job = job(
        Manner { needs_a_slow_disk: true, ..Manner::PLAIN },
        file.name(),
        PageRange::new(0, 256).into(),
    );
    let job = Job { policy: Arc::new(policy), ..job };
    let siblings_of = vec![file.name()];
    for job in [job.clone(), Job { forecast: Arc::default(), siblings_of, ..job }] {
        let report = file.perform(job);
        assert!(report.fetched.is_empty() && report.speed.unwrap().class == DeviceClass::Fast);
    }
}
