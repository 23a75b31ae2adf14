//! What goes into the engine, and what comes out.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use crate::config::Policy;
use crate::plan::{Job, JobReport, Milestone};
use crate::predict::learned::CachedChunks;
use crate::predict::{Forecast, Snapshot, Started};
use crate::types::{
    Bytes, DeviceNumber, Event, FileId, Hooks, LaunchId, LaunchKey, PageSet, Pid, ProcessWatch,
    ProgramId, Timestamp, VolumeLayout, WatchId,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId(pub u64);

/// What the engine must know of the machine.
#[derive(Clone, Copy, Debug)]
pub struct Host {
    pub memory_total: Bytes,
    pub page_size: Bytes,
    /// Without them, pages are traced by the hooks on system calls and on all faults.
    pub has_page_cache_hooks: bool,
    /// Attaching or detaching a hook interrupts every CPU, these too.
    pub has_isolated_cpus: bool,
}

/// A small machine with a recent kernel.
impl Default for Host {
    fn default() -> Self {
        Self {
            memory_total: Bytes::mib(8192),
            page_size: Bytes::PAGE,
            has_page_cache_hooks: true,
            has_isolated_cpus: false,
        }
    }
}

#[derive(Debug)]
pub enum Input {
    Event(Event),
    /// Every event up to now has been given. Due after each batch of them, and at
    /// [`super::Engine::next_deadline`].
    Tick,
    /// A file that a job has left this watch on has lost a page. That ends the watch.
    Evicted(WatchId),
    /// Something has been mounted or unmounted at each of these points.
    MountsChanged(Vec<Vec<u8>>),
    /// Nothing has been reported before this.
    ProbesAttached,
    /// An overlay of these layers has been mounted, as it is just before a container starts.
    ImageMounted(Vec<Vec<u8>>),
    EventsDropped,
    /// The machine has been suspended for this long, during which the time stood still.
    Suspended(Duration),
    Reached(JobId, Milestone),
    /// Answers [`Command::Start`], whether the job was cancelled or not.
    Fetched(JobId, Box<JobReport>),
    /// Answers [`Command::SampleResidency`], once for each file.
    Resident(LaunchKey, FileId, PageSet),
    /// Answers [`Command::SampleWorkingSet`], once for each file.
    CachedChunks(LaunchKey, FileId, CachedChunks),
    /// Answers [`Command::IdentifyVolumes`], once for each.
    MissedMetadata(LaunchKey, VolumeLayout),
    /// Answers [`Command::ReadImageProfile`], if the image has one.
    ImageProfile(LaunchId, Arc<Forecast>),
    /// The machine is booting.
    Boot,
    /// Stops reading, for a time or until [`Input::Resume`]. Learning goes on.
    Pause(Option<Duration>),
    Resume,
    Reconfigure(Box<Policy>),
    /// What was stored, or imported.
    Merge(Box<Snapshot>),
    /// Learn from the launches in progress as they stand.
    EndLaunches,
}

#[derive(Debug)]
pub enum Command {
    Start(JobId, Job),
    /// Attach these hooks, and detach any others.
    SetHooks(Hooks),
    /// Whether execs of the program need not wake the daemon, until the next eviction.
    SetWarm(ProgramId, bool),
    /// Treat the process so, until this time at the latest.
    Watch(Pid, ProcessWatch, Timestamp),
    /// Find which ext4 filesystem each device holds.
    IdentifyVolumes(LaunchKey, Vec<(DeviceNumber, PageSet)>),
    /// Find what is cached of each of the job's files, besides the given pages.
    SampleResidency(LaunchKey, Job, HashMap<FileId, PageSet>),
    /// Find which chunks of each of the job's files are cached.
    SampleWorkingSet(LaunchKey, Job),
    /// Find what the image of the launch's container says that it will use.
    ReadImageProfile(Box<Started>),
    /// The boot is over, so what is cached now is what the next will need.
    LearnBoot,
}
