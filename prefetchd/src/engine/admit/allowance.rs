//! How much may be read on each user's behalf, so that nobody can make the daemon read without limit.

use std::time::Duration;

use foldhash::HashMap;

use crate::engine::message::JobId;
use crate::plan::{Bound, Job};
use crate::types::{Bytes, Timestamp, Uid};

/// That of `[prefetch] max_per_user_minute`.
pub const PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Payer {
    User(Uid),
    /// Root in the containers of one image.
    Image(u16),
}

impl Payer {
    /// Root on the host has no limit.
    pub fn of(job: &Job) -> Option<Self> {
        let is_set = job.policy.config.prefetch.max_per_user_minute.if_set().is_some();
        match job.owner.user {
            _ if job.manner.bound == Bound::Window && !is_set => None,
            Uid::ROOT => job.owner.sandbox.as_ref()?.image.map(Self::Image),
            user => Some(Self::User(user)),
        }
    }
}

#[derive(Default)]
pub struct Allowances {
    /// What each has had since their minute began.
    spent: HashMap<Payer, (Timestamp, Bytes)>,
    /// The most that each running job will read.
    reserved: HashMap<JobId, (Payer, Bytes)>,
}

impl Allowances {
    pub fn taken(&self, payer: Payer, now: Timestamp) -> Bytes {
        let spent = self.spent.get(&payer).filter(|&&(since, _)| now - since < PERIOD);
        let reserved = self.reserved.values().filter(|&&(other, _)| other == payer);
        spent.map_or(Bytes::ZERO, |&(_, spent)| spent) + reserved.map(|&(_, bytes)| bytes).sum()
    }

    pub fn reserve(&mut self, job: JobId, payer: Payer, bytes: Bytes) {
        self.reserved.insert(job, (payer, bytes));
    }

    /// Puts what `job` has `read` in the place of its reservation, if it had one.
    pub fn settle(&mut self, job: JobId, read: Bytes, now: Timestamp) {
        let Some((payer, _)) = self.reserved.remove(&job) else { return };
        self.spent.retain(|_, &mut (since, _)| now - since < PERIOD);
        self.spent.entry(payer).or_insert((now, Bytes::ZERO)).1 += read;
    }
}
