//! Opens files safely and issues the reads. Everything here blocks, so each job has its own thread.

mod cache;
mod device;
mod ext4;
mod extents;
mod job;
mod lane;
mod leases;
mod memory;
mod power;
mod remote;
mod run;
mod strikes;
mod survey;
mod throttle;
mod view;
mod walk;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::thread::{self, Scope, ScopedJoinHandle};

pub use self::cache::Cached;
pub use self::job::{Holdback, Job, Leash, Policy, Report, Urgency};
pub use self::memory::machine as machine_memory;
pub use self::remote::serve as serve_remote;
use self::view::{Reach, View};
use crate::config::Config;
use crate::mounts::{Mounts, Storage};
use crate::observe::Gauges;
use crate::plan::load::Speed;
use crate::types::{FileName, Probability};

/// What outlasts a job.
struct Shared {
    gauges: Arc<Gauges>,
    devices: device::Devices,
    memory: memory::MemoryMeter,
    leases: leases::Leases,
    strikes: strikes::Strikes,
    children: remote::Children,
    /// Launches that are being read for. Anticipation gives way to them.
    cold_launches: AtomicUsize,
}

#[derive(Clone)]
pub struct Fetcher(Arc<Shared>);

impl Fetcher {
    pub fn new(gauges: Arc<Gauges>) -> Self {
        Self(Arc::new(Shared {
            gauges,
            devices: Default::default(),
            memory: Default::default(),
            leases: Default::default(),
            strikes: Default::default(),
            children: Default::default(),
            cold_launches: Default::default(),
        }))
    }

    /// The first reading is slow, and no launch should wait for it. It is kept only once the probes are live.
    pub fn read_leases(&self) {
        self.0.leases.current(&self.0.gauges);
    }

    /// Performs `job` on a thread of its own, which calls `done` at the end.
    pub fn start(&self, job: Job, done: impl FnOnce(Report) + Send + 'static) -> io::Result<()> {
        let shared = Arc::clone(&self.0);
        let work = move || {
            if job.urgency == Urgency::Idle {
                use_idle_io_priority();
            }
            done(run::Run::perform(&job, &shared));
        };
        thread::Builder::new().name("fetch".to_owned()).spawn(work).map(drop)
    }

    /// Each device whose speed is known, by name, with the load that others put on it.
    pub fn devices(&self, config: &Config) -> Vec<(String, Speed, Probability)> {
        let devices = self.0.devices.all().into_iter().filter_map(|device| {
            let speed = device.known_speed(&config.devices)?;
            Some((device.name.clone(), speed, device.utilisation(speed, &self.0.gauges)))
        });
        devices.collect()
    }

    /// Opens, one at a time, each of `names` that is a local file in the daemon's view.
    pub fn open_each(
        &self,
        mounts: Arc<Mounts>,
        names: &[FileName],
        mut take: impl FnMut(&FileName, Cached),
    ) {
        let (Some(view), leased) = (View::own(mounts), self.0.leases.current(&self.0.gauges))
        else {
            return;
        };
        for name in names.iter().filter(|name| !name.is_private()) {
            let mount =
                view.mounts.holding(&name.bytes).filter(|mount| mount.storage == Storage::Local);
            if let Some(Ok(file)) =
                mount.map(|mount| view.open(name, mount, Reach::CachedOnly, &leased))
            {
                take(name, file);
            }
        }
    }
}

/// With no thread to be had, the work is left to those that there are.
fn spawn_scoped<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Option<ScopedJoinHandle<'scope, T>> {
    thread::Builder::new().spawn_scoped(scope, work).ok()
}

/// For this thread, and those that it starts.
fn use_idle_io_priority() {
    const WHO_THREAD: libc::c_int = 1;
    const CLASS_IDLE: libc::c_int = 3 << 13;
    // SAFETY: the call takes integers only.
    unsafe { libc::syscall(libc::SYS_ioprio_set, WHO_THREAD, 0, CLASS_IDLE) };
}
