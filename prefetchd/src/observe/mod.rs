//! Loads the probes, and turns their records into events with names that last.

mod btf;
mod cgroup;
mod decode;
mod gauges;
mod load;
mod naming;
mod support;

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use prefetchd_common::{Header, cell, kind};

pub use self::cgroup::OwnCgroup;
use self::decode::Decoder;
pub use self::gauges::{Gauges, Losses};
use self::naming::Namer;
use self::support::Kernel;
pub use self::support::{Support, require_privileges};
use crate::config::{Config, Filter};
use crate::event::Event;
use crate::mounts::Mounts;
use crate::types::Pid;

/// Not every record wakes the reader. After finding any, it must look again within this time.
pub const LINGER: Duration = Duration::from_nanos(prefetchd_common::WAKE_INTERVAL_NS);

/// Whether a process that opens one file again and again is reported each time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeats {
    Report,
    /// Once a second is enough to prefetch by, and costs a tight loop far less.
    Skip,
}

/// Its descriptor becomes readable when there are records.
pub struct Observer {
    ring: RingBuf<MapData>,
    decoder: Decoder,
    gauges: Arc<Gauges>,
    hooks: Vec<&'static str>,
    log: EbpfLogger<&'static dyn log::Log>,
    records: u64,
    evictions: u64,
    is_alarm_set: bool,
    /// This process is in the initial pid namespace, whose pids the probes report.
    shares_pids: bool,
    attaching: Option<JoinHandle<Result<Ebpf>>>,
    /// Dropping this detaches the probes.
    _probes: Option<Ebpf>,
}

impl Observer {
    /// Watches the cgroup v2 directory `cgroup`, or the whole machine. Events may be missed until
    /// [`Self::await_probes`] has returned.
    pub fn start(config: &Config, cgroup: Option<&Path>, repeats: Repeats) -> Result<Self> {
        support::require_privileges()?;
        let mut kernel = Kernel::inspect()?;
        if repeats == Repeats::Skip {
            kernel.skip_repeats_within(Duration::from_secs(1));
        }
        let namer =
            Namer::new(Filter::new(config)?).context("cannot read the mount table: mount /proc")?;
        let mut probes = load::load(&kernel, cgroup, config.learn.ring_size)?;
        let ring = probes.take_map("EVENTS").context("the probes have no ring")?.try_into()?;
        let (gauges, log) = (Gauges::take_from(&mut probes)?, EbpfLogger::init(&mut probes)?);
        gauges.set_trace_window(config.learn.window);
        Ok(Self {
            ring,
            decoder: Decoder::new(namer, kernel.reports_faults()),
            gauges: Arc::new(gauges),
            attaching: Some(load::attach(probes, kernel.hooks.clone())?),
            hooks: kernel.hooks,
            log,
            records: 0,
            evictions: 0,
            is_alarm_set: false,
            shares_pids: kernel.settings.pid_namespace_inode == 0,
            _probes: None,
        })
    }

    pub fn await_probes(&mut self) -> Result<()> {
        if let Some(attaching) = self.attaching.take() {
            let probes = attaching.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            self._probes = Some(probes?);
            self.gauges.go_live();
            // Any so far went unseen.
            self.evictions += 1;
        }
        Ok(())
    }

    /// Call before each batch of [`Self::next_event`].
    pub fn begin_batch(&mut self) {
        self.decoder.namer.refresh_mounts();
        self.log.flush();
    }

    /// The next event, or `None` once the ring is empty.
    pub fn next_event(&mut self) -> Option<Event> {
        while let Some(record) = self.ring.next() {
            self.records += 1;
            let header: Header = bytemuck::pod_read_unaligned(record.get(..size_of::<Header>())?);
            if header.kind == kind::EXEC {
                // Its plan may lie on a filesystem that was mounted since the batch began.
                self.decoder.namer.refresh_mounts();
            }
            if header.kind == kind::EVICTED {
                (self.evictions, self.is_alarm_set) = (self.evictions + 1, false);
            } else if let Some(event) = self.decoder.decode(header, &record) {
                return Some(event);
            }
        }
        self.decoder.namer.ring_is_empty();
        None
    }

    /// Applies new exclusions, to running processes too.
    pub fn set_filter(&mut self, filter: Filter) {
        self.decoder.namer.filter = filter;
        self.decoder.forget_files();
        self.gauges.forget_processes();
    }

    /// Makes sure that the next eviction, anywhere, changes the epoch; and returns the present one.
    pub fn watch_cache(&mut self) -> CacheEpoch {
        if !std::mem::replace(&mut self.is_alarm_set, true) {
            self.gauges.set(cell::EVICTION_ALARM, 1);
        }
        self.cache_epoch()
    }

    pub fn cache_epoch(&self) -> CacheEpoch {
        CacheEpoch { evictions: self.evictions, mount_changes: self.decoder.namer.mount_changes }
    }

    /// The pid under this process's /proc of one that has just executed.
    pub fn local_pid(&self, pid: Pid) -> Option<Pid> {
        if self.shares_pids { Some(pid) } else { self.decoder.local_pid(pid) }
    }

    pub fn mounts(&self) -> &Arc<Mounts> {
        self.decoder.namer.mounts()
    }

    pub fn gauges(&self) -> &Arc<Gauges> {
        &self.gauges
    }

    pub fn hooks(&self) -> &[&'static str] {
        &self.hooks
    }

    /// Records received.
    pub fn records(&self) -> u64 {
        self.records
    }

    pub fn losses(&self) -> Losses {
        let losses = self.gauges.losses();
        Losses { too_long: losses.too_long + self.decoder.namer.too_long, ..losses }
    }
}

impl AsFd for Observer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}

/// What was found cached after [`Observer::watch_cache`] is still cached while this stays the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheEpoch {
    evictions: u64,
    pub mount_changes: u64,
}
