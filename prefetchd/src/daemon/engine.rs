//! The path from event to read: observe, predict, plan, fetch. It never blocks, and needs no runtime.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use foldhash::HashSet;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::anticipation::Anticipation;
use super::jobs::{JobId, Jobs, Purpose};
use super::launches::Served;
use crate::event::Action;
use crate::fetch::{Fetcher, Holdback, Policy, Report};
use crate::observe::{self, Observer, Repeats};
use crate::plan::allowance::Allowances;
use crate::plan::ledger::Ledger;
use crate::plan::threshold::Threshold;
use crate::predict::{Keep, LaunchId, LaunchKey, Notice, Predictor};
use crate::types::{Bytes, FileId, PageSet, Pid, Timestamp};

/// Events taken before anything else gets a turn.
const BATCH: usize = 4096;
/// How long a reason for holding back is reported after it last applied.
const HOLDBACK_SHOWN_FOR: Duration = Duration::from_secs(10);

/// What the engine's threads send back.
pub enum Message {
    Fetched(JobId, Report),
    Resident(LaunchKey, FileId, PageSet),
}

pub struct Engine {
    pub observer: Observer,
    pub predictor: Predictor,
    pub fetcher: Fetcher,
    pub ledger: Ledger,
    pub policy: Arc<Policy>,
    pub(super) jobs: Jobs,
    pub(super) served: Served,
    pub(super) anticipation: Anticipation,
    pub(super) allowances: Allowances,
    pub(super) memory_total: Bytes,
    pub(super) sender: UnboundedSender<Message>,
    /// Learning goes on meanwhile.
    paused_until: Option<Timestamp>,
    /// When to look at the ring again without being woken.
    linger_until: Option<Timestamp>,
    holdbacks: BTreeMap<Holdback, Timestamp>,
}

impl Engine {
    /// The caller awaits the probes, and passes each message from the receiver to [`Self::take`].
    pub fn start(
        policy: Policy,
        cgroup: Option<&Path>,
    ) -> Result<(Self, UnboundedReceiver<Message>)> {
        let observer = Observer::start(&policy.config, cgroup, Repeats::Skip)?;
        let (sender, messages) = unbounded_channel();
        let engine = Self {
            predictor: Predictor::new(&policy.config),
            fetcher: Fetcher::new(Arc::clone(observer.gauges())),
            ledger: Ledger::default(),
            policy: Arc::new(policy),
            jobs: Jobs::default(),
            served: Served::default(),
            anticipation: Anticipation::default(),
            allowances: Allowances::default(),
            memory_total: crate::fetch::machine_memory().map_or(Bytes::ZERO, |pool| pool.total),
            sender,
            paused_until: None,
            linger_until: None,
            holdbacks: BTreeMap::new(),
            observer,
        };
        Ok((engine, messages))
    }

    /// Reading can begin before this, but observing cannot.
    pub fn await_probes(&mut self) -> Result<()> {
        self.observer.await_probes()?;
        self.fetcher.read_leases();
        Ok(())
    }

    /// Takes a batch of events, and does whatever else is due.
    pub fn turn(&mut self) {
        let (mut now, records_before) = (Timestamp::now(), self.observer.records());
        let mut openers = HashSet::<Pid>::default();
        let mut is_behind = false;
        self.observer.begin_batch();
        for taken in 1..=BATCH {
            let Some(event) = self.observer.next_event() else { break };
            match &event.action {
                Action::Open(file) | Action::Exec { executable: file, .. } => {
                    openers.insert(event.pid);
                    if self.ledger.has_guesses() {
                        self.ledger.note_open(file.name.id());
                    }
                }
                Action::Exit => self.jobs.cancel(|purpose| purpose == Purpose::Guess(event.pid)),
                _ => {}
            }
            self.predictor.observe(&event);
            self.act_on_notices();
            if taken == BATCH {
                // Launches must not time out on events that are still waiting.
                (now, is_behind) = (event.time, true);
            }
        }
        self.predictor.advance(now);
        self.act_on_notices();
        self.jobs.report_progress(|launch| self.predictor.progress(launch));
        openers.into_iter().for_each(|pid| self.guess_for(pid));
        self.ledger.expire_guesses(now);
        self.resume_boot();
        self.anticipate(now);

        if is_behind {
            self.linger_until = Some(now);
        } else if self.observer.records() > records_before {
            self.linger_until = Some(Timestamp::now() + observe::LINGER);
        } else {
            self.linger_until.take_if(|until| *until <= now);
        }
    }

    /// When [`Self::turn`] is due even if nothing happens.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        [self.linger_until, self.predictor.next_deadline(), self.anticipation.due()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn take(&mut self, message: Message) {
        match message {
            Message::Fetched(job, report) => self.finish_job(job, report),
            Message::Resident(key, file, pages) => {
                self.predictor.adopt_residency(key, file, &pages)
            }
        }
    }

    pub fn act_on_notices(&mut self) {
        for notice in self.predictor.take_notices() {
            match notice {
                Notice::Started(started) => self.launch_started(started),
                Notice::Diverged(launch) => self.drop_plan(launch),
                Notice::Ended(ended) => self.launch_ended(ended),
            }
        }
    }

    pub(super) fn drop_plan(&mut self, launch: LaunchId) {
        self.jobs.cancel(
            |purpose| matches!(purpose, Purpose::Launch { launch: served, .. } if served == launch),
        );
        self.served.drop_plan(launch);
    }

    /// Takes new settings. The caller purges what they exclude.
    pub fn reconfigure(&mut self, policy: Policy) {
        let (old, new) = (&self.policy.config, &policy.config);
        if (&old.include, &old.exclude) != (&new.include, &new.exclude) {
            self.observer.set_filter(policy.filter.clone());
            self.jobs.cancel(|_| true);
        }
        self.observer.gauges().set_trace_window(new.learn.window);
        self.predictor.reconfigure(new);
        self.policy = Arc::new(policy);
        self.served.forget_warm();
        self.anticipation.reconsider(Timestamp::now());
    }

    /// Forgets the profiles `keys`, and all that fails `keep`. Returns whether there was any.
    pub(super) fn forget(&mut self, keys: &[LaunchKey], keep: &Keep) -> bool {
        let has_forgotten = self.predictor.forget(keys, keep);
        if has_forgotten {
            self.jobs.cancel(|_| true);
            self.act_on_notices();
            self.ledger.forget_names();
            self.anticipation = Anticipation::default();
        }
        has_forgotten
    }

    /// Stops reading, for a time or until [`Self::resume`].
    pub fn pause(&mut self, duration: Option<Duration>) {
        self.paused_until = Some(Timestamp::now() + duration.unwrap_or(Duration::MAX));
        self.jobs.cancel(|_| true);
    }

    pub fn resume(&mut self) {
        self.paused_until = None;
        self.anticipation.reconsider(Timestamp::now());
    }

    pub fn paused_until(&self) -> Option<Timestamp> {
        self.paused_until.filter(|&until| until > Timestamp::now())
    }

    pub fn active_jobs(&self) -> usize {
        self.jobs.len()
    }

    pub fn threshold(&self) -> Threshold {
        let prefetch = &self.policy.config.prefetch;
        // The page cache can grow to about the size of memory.
        let eviction_cost = self.ledger.hits.eviction_cost(self.memory_total.pages().into());
        let eviction_cost =
            if prefetch.count_evictions { eviction_cost } else { Default::default() };
        Threshold { floor: prefetch.min_chance, eviction_cost }
    }

    pub(super) fn note_holdback(&mut self, holdback: Holdback) {
        let now = Timestamp::now();
        self.holdbacks.retain(|_, &mut last| now - last < HOLDBACK_SHOWN_FOR);
        self.holdbacks.insert(holdback, now);
    }

    /// Why less has lately been read than was forecast.
    pub fn holdbacks(&self) -> impl Iterator<Item = &Holdback> {
        let now = Timestamp::now();
        self.holdbacks
            .iter()
            .filter(move |&(_, &last)| now - last < HOLDBACK_SHOWN_FOR)
            .map(|(reason, _)| reason)
    }
}
