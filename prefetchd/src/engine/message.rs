//! What goes into the engine, and what comes out.

use std::time::Duration;

use crate::config::Policy;
use crate::plan::{Job, JobReport};
use crate::predict::Snapshot;
use crate::types::{Event, FileId, FileName, LaunchKey, PageSet, Pid, Rank, Timestamp};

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
    /// Answers [`Command::Start`], whether the job was cancelled or not.
    Fetched(JobId, JobReport),
    /// Answers [`Command::SampleResidency`], once for each file.
    Resident(LaunchKey, FileId, PageSet),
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
    Cancel(JobId),
    /// How far the job's launch has come.
    Progress(JobId, Rank),
    /// Report the next eviction.
    WatchEvictions,
    /// Reads of the launches that began at this time or later are not others' load.
    ServeSince(Option<Timestamp>),
    /// Stop reporting the pages and look-ups of the process, and of children that it has yet to fork.
    StopTracing(Pid),
    /// Find what is cached of each file, besides the given pages.
    SampleResidency(LaunchKey, Vec<(FileName, PageSet)>),
}
