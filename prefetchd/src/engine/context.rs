//! What every source may consult, since it belongs to none of them.

use std::sync::Arc;

use super::admit::{self, Admission};
use super::hooks::{Governor, WarmPrograms};
use super::ledger::{Delivery, Ledger};
use super::message::{Command, Host};
use super::warmth::Warmth;
use crate::config::Policy;
use crate::plan::{Job, JobReport, Owner};
use crate::predict::{Launch, Predictor};
use crate::types::{Bytes, IoPriority, Pid, Timestamp};

pub struct Context {
    /// The time of the input in hand.
    pub now: Timestamp,
    pub policy: Arc<Policy>,
    pub host: Host,
    pub predictor: Predictor,
    pub admission: Admission,
    pub warmth: Warmth,
    pub warm_programs: WarmPrograms,
    pub governor: Governor,
    pub ledger: Ledger,
    /// What has followed from the input so far.
    pub commands: Vec<Command>,
    /// The processes of which the probes must be told at the next tick.
    pub changed_processes: Vec<Pid>,
}

/// A job that has reported, as it was admitted.
pub struct Finished {
    pub job: Job,
    pub report: JobReport,
    /// Empty in a dry run.
    pub delivery: Delivery,
}

/// The thread that has missed.
#[derive(Clone, Copy)]
pub struct MissingThread {
    pub process: Pid,
    pub priority: IoPriority,
}

impl Context {
    pub fn new(policy: Policy, host: Host) -> Self {
        let mut predictor = Predictor::new(&policy.config);
        predictor.set_full_stream(policy.config.wants_full_stream());
        Self {
            now: Timestamp::default(),
            governor: Governor::new(&policy.config, host),
            policy: Arc::new(policy),
            host,
            predictor,
            admission: Admission::default(),
            warmth: Warmth::default(),
            warm_programs: WarmPrograms::default(),
            ledger: Ledger::default(),
            commands: Vec::new(),
            changed_processes: Vec::new(),
        }
    }

    /// `None` if the process has gone.
    pub fn owner_for(&self, pid: Pid) -> Option<Owner> {
        let process = self.predictor.live().process(pid)?;
        let (sandbox, command) = (process.sandbox.clone(), process.command());
        Some(Owner { process: Some(pid), sandbox, ..Owner::command(command) })
    }

    /// The owner and the budget of a job that is paid from the credit of `launch`.
    ///
    /// A guess that comes true leaves no miss, so a launch that is not traced would never learn it,
    /// and gets none.
    pub fn offer_credit(&self, launch: &Launch, thread: MissingThread) -> Option<(Owner, Bytes)> {
        let owner = Owner {
            priority: Some(thread.priority),
            launch: Some(launch.id()),
            ..self.owner_for(thread.process).filter(|_| launch.is_traced())?
        };
        let account = self.ledger.account(launch.id())?;
        let budget = admit::credit::next_budget(launch, account, &self.admission);
        Some((owner, budget.min(self.policy.config.prefetch.max_per_launch.bytes)))
    }
}
