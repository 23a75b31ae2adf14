//! The probes as a source of events.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use prefetchd_common::{Header, kind};

use super::decode::Decoder;
use super::loader;
use super::maps::{Losses, Maps};
use super::naming::Namer;
use super::support::{self, Kernel};
use crate::config::{Config, Filter};
use crate::sys::mounts::Mounts;
use crate::types::{Event, Pid};

/// Not every record wakes the reader. After finding any, it must look again within this time.
pub const LINGER: Duration = Duration::from_nanos(prefetchd_common::WAKE_INTERVAL_NS);

/// Whether a process that opens one file again and again is reported each time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repeats {
    Report,
    /// Once a second is enough to prefetch by, and costs a tight loop far less.
    Skip,
}

pub enum Observation {
    Event(Event),
    /// See [`Maps::watch_evictions`].
    Evicted,
}

/// Its descriptor becomes readable when there are records.
pub struct Observer {
    ring: RingBuf<MapData>,
    decoder: Decoder,
    maps: Arc<Maps>,
    hooks: Vec<&'static str>,
    log: EbpfLogger<&'static dyn log::Log>,
    records: u64,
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
        let mut probes = loader::load(&kernel, cgroup, config.learn.ring_size)?;
        let ring = probes.take_map("EVENTS").context("the probes have no ring")?.try_into()?;
        let (maps, log) = (Maps::take_from(&mut probes)?, EbpfLogger::init(&mut probes)?);
        maps.set_trace_window(config.learn.window);
        Ok(Self {
            ring,
            decoder: Decoder::new(namer, kernel.reports_faults()),
            maps: Arc::new(maps),
            attaching: Some(loader::attach(probes, kernel.hooks.clone())?),
            hooks: kernel.hooks,
            log,
            records: 0,
            shares_pids: kernel.settings.pid_namespace_inode == 0,
            _probes: None,
        })
    }

    pub fn await_probes(&mut self) -> Result<()> {
        if let Some(attaching) = self.attaching.take() {
            let probes = attaching.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            self._probes = Some(probes?);
            self.maps.go_live();
        }
        Ok(())
    }

    /// Call before each batch of [`Self::next_observation`].
    pub fn begin_batch(&mut self) {
        self.decoder.namer.refresh_mounts();
        self.log.flush();
    }

    /// `None` once the ring is empty.
    pub fn next_observation(&mut self) -> Option<Observation> {
        while let Some(record) = self.ring.next() {
            self.records += 1;
            let header: Header = bytemuck::pod_read_unaligned(record.get(..size_of::<Header>())?);
            if header.kind == kind::EXEC {
                // Its plan may lie on a filesystem that was mounted since the batch began.
                self.decoder.namer.refresh_mounts();
            }
            if header.kind == kind::EVICTED {
                return Some(Observation::Evicted);
            }
            if let Some(event) = self.decoder.decode(header, &record) {
                return Some(Observation::Event(event));
            }
        }
        self.decoder.namer.ring_is_empty();
        None
    }

    /// Applies new exclusions, to running processes too.
    pub fn set_filter(&mut self, filter: Filter) {
        self.decoder.namer.filter = filter;
        self.decoder.forget_files();
        self.maps.forget_processes();
    }

    /// Whether the mounts have changed since the last call.
    pub fn take_mount_change(&mut self) -> bool {
        std::mem::take(&mut self.decoder.namer.has_new_mounts)
    }

    /// The pid under this process's /proc of one that has just executed.
    pub fn local_pid(&self, pid: Pid) -> Option<Pid> {
        if self.shares_pids { Some(pid) } else { self.decoder.local_pid(pid) }
    }

    pub fn mounts(&self) -> &Arc<Mounts> {
        self.decoder.namer.mounts()
    }

    pub fn maps(&self) -> &Arc<Maps> {
        &self.maps
    }

    pub fn hooks(&self) -> &[&'static str] {
        &self.hooks
    }

    /// Records received.
    pub fn records(&self) -> u64 {
        self.records
    }

    pub fn losses(&self) -> Losses {
        let losses = self.maps.losses();
        Losses { too_long: losses.too_long + self.decoder.namer.too_long, ..losses }
    }
}

impl AsFd for Observer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.ring.as_fd()
    }
}
