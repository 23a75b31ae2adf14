//! What a source asks of the reader: what to read, in what manner and for whom.

use std::sync::Arc;

use foldhash::HashSet;

use super::control::{JobControl, JobHandle};
use super::manner::{Bound, Manner};
use super::threshold::Threshold;
use crate::config::Policy;
use crate::predict::{Forecast, Item};
use crate::types::{
    Bytes, FileId, FileName, Generation, IoPriority, LaunchId, LaunchKey, PageSet, Pid,
    Probability, Reach, Sandbox, Uid,
};

#[derive(Clone, Debug)]
pub struct Job {
    pub forecast: Arc<Forecast>,
    /// The small files that lie beside these, and have the same ending, are added to the forecast.
    pub siblings_of: Vec<FileName>,
    /// Files in which the owner has just missed. Their names are not guesses, whatever the rest are.
    pub missed: Vec<FileId>,
    /// Set if the forecast is all that the owner's command uses, so that the report tells whether
    /// that command is warm.
    pub standing: Option<Arc<Standing>>,
    /// The forecasts of enclosing launches, whose ranges need no second reading.
    pub under_way: Vec<Arc<Forecast>>,
    /// The jobs that are reading those forecasts.
    pub enclosing: Vec<Arc<JobControl>>,
    /// Pages of the first file that the owner has just read. If they have gone, nothing is read.
    pub behind: PageSet,
    /// The size of the first batch, if that is more than usual.
    pub batch: Bytes,
    pub manner: Manner,
    pub owner: Owner,
    pub heading: Heading,
    pub threshold: Threshold,
    pub budget: Bytes,
    pub policy: Arc<Policy>,
    /// Shared with the engine, and between clones.
    pub control: Arc<JobControl>,
}

/// For whom a job reads.
#[derive(Clone, Debug)]
pub struct Owner {
    pub user: Uid,
    /// The process whose mounts and limits apply.
    pub process: Option<Pid>,
    /// The priority of the thread whose miss led to the job, which may be lower than its process's.
    pub priority: Option<IoPriority>,
    /// Without a process, private names are found in this sandbox's layers.
    pub sandbox: Option<Arc<Sandbox>>,
    pub command: Option<LaunchKey>,
    /// The launch on whose account the job reads.
    pub launch: Option<LaunchId>,
}

impl Owner {
    pub fn user(user: Uid) -> Self {
        Self { user, process: None, priority: None, sandbox: None, command: None, launch: None }
    }

    pub fn command(command: LaunchKey) -> Self {
        Self { command: Some(command), ..Self::user(command.user) }
    }
}

/// Where `status` and the metrics count what a job has read. The reader never looks at it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heading {
    Profile,
    /// A part of other commands' profiles.
    Borrowed,
    Guess,
    WorkingSet,
    Speculation,
    Stream,
    Anticipation,
}

/// What was known of a forecast's files when a job was made.
#[derive(Debug, Default)]
pub struct Standing {
    pub as_of: Generation,
    /// These need no look.
    pub cached: HashSet<FileId>,
    /// These were cached, and may have changed. Each gets a look, even in a sample.
    pub doubtful: HashSet<FileId>,
    /// Files are in doubt for a reason that may concern none of them: a record was lost, or they share
    /// one watch, as on ZFS. That can keep happening, so only a sample of them is worth a look.
    pub is_vague: bool,
}

impl Job {
    /// A job with what all have in common, for the caller to adjust.
    pub fn new(
        forecast: Arc<Forecast>,
        manner: Manner,
        owner: Owner,
        heading: Heading,
        policy: &Arc<Policy>,
    ) -> Self {
        let prefetch = &policy.config.prefetch;
        let has_guessed_names = manner.has_guessed_names || forecast.has_guessed_names;
        Self {
            forecast,
            siblings_of: Vec::new(),
            missed: Vec::new(),
            standing: None,
            under_way: Vec::new(),
            enclosing: Vec::new(),
            behind: PageSet::default(),
            batch: Bytes::ZERO,
            manner: Manner { has_guessed_names, ..manner },
            owner,
            heading,
            threshold: Threshold { floor: prefetch.min_chance, eviction_cost: Probability::NEVER },
            budget: prefetch.max_per_launch.bytes,
            policy: Arc::clone(policy),
            control: Arc::default(),
        }
    }

    pub fn handle(&self) -> JobHandle {
        JobHandle::new(&self.control)
    }

    pub fn is_held_by(&self, handle: &JobHandle) -> bool {
        Arc::ptr_eq(&self.control, handle.control())
    }

    pub fn has_strict_budget(&self) -> bool {
        matches!(self.manner.bound, Bound::Requests | Bound::Credit)
    }

    /// About what the job reads if nothing is cached.
    pub fn most_bytes(&self) -> Bytes {
        let sweep = self.forecast.layout.volumes.iter().map(|volume| volume.metadata.bytes());
        let known = self.forecast.bytes_above(self.threshold.floor) + sweep.sum();
        if self.siblings_of.is_empty() { known.min(self.budget) } else { self.budget }
    }

    pub fn reach(&self) -> Reach {
        if self.policy.is_dry_run { Reach::CachedOnly } else { Reach::Device }
    }

    /// The items above the floor, with their indices.
    pub fn likely_items(&self) -> impl Iterator<Item = (usize, &Item)> {
        let items = self.forecast.items().iter().enumerate();
        items.filter(|(_, item)| item.chance > self.threshold.floor)
    }

    pub fn is_known_cached(&self, item: &Item) -> bool {
        self.standing.as_ref().is_some_and(|it| it.cached.contains(&item.file))
    }

    pub fn is_doubtful(&self, item: &Item) -> bool {
        self.standing.as_ref().is_some_and(|it| it.doubtful.contains(&item.file))
    }

    /// Whether an enclosing launch's job already takes care of this name.
    pub fn is_under_way(&self, item: &Item) -> bool {
        let mut others = self.under_way.iter().filter_map(|other| other.get(item.file));
        others.any(|other| other.chance > self.threshold.floor)
    }
}
