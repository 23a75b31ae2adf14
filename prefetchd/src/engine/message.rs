//! What goes into the engine, and what comes out.

use std::time::Duration;

use foldhash::HashMap;

use crate::config::Policy;
use crate::plan::{Job, JobReport};
use crate::predict::Snapshot;
use crate::types::{
    DeviceNumber, Event, FileId, LaunchKey, PageSet, Pid, ProgramId, Timestamp, VolumeLayout,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId(pub u64);

#[derive(Debug)]
pub enum Input {
    Event(Event),
    /// Every event up to now has been given. Due after each batch of them, and at
    /// [`super::Engine::next_deadline`].
    Tick,
    /// Answers [`Command::WatchEvictions`].
    Evicted,
    MountsChanged,
    /// An overlay of these layers has been mounted, as it is just before a container starts.
    ImageMounted(Vec<Vec<u8>>),
    /// The CPU time that observing has cost the machine since this was last said.
    Cost(Duration),
    EventsDropped,
    /// The machine has been suspended for this long, during which the time stood still.
    Suspended(Duration),
    /// A job has found enough that is cold to make its launch wait.
    Reading(JobId),
    /// Answers [`Command::Start`], whether the job was cancelled or not.
    Fetched(JobId, JobReport),
    /// Answers [`Command::SampleResidency`], once for each file.
    Resident(LaunchKey, FileId, PageSet),
    /// Answers [`Command::IdentifyVolumes`], once for each.
    MissedMetadata(LaunchKey, VolumeLayout),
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
    /// Report the next eviction.
    WatchEvictions,
    /// Attach the probes on system calls and faults, or detach them.
    SetAwake(bool),
    /// Whether execs of the program need not wake the daemon, until the next eviction.
    SetWarm(ProgramId, bool),
    /// These three apply to the children that the process has yet to fork, too.
    Trace(Pid, Timestamp),
    StopTracing(Pid),
    /// Until then, the process's reads are not others' load.
    Serve(Pid, Timestamp),
    /// Find which ext4 filesystem each device holds.
    IdentifyVolumes(LaunchKey, Vec<(DeviceNumber, PageSet)>),
    /// Find what is cached of each of the job's files, besides the given pages.
    SampleResidency(LaunchKey, Job, HashMap<FileId, PageSet>),
}
