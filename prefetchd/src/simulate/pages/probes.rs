//! Which of a trace's events the probes would report, and how soon the daemon would hear of them.

use std::time::Duration;

use foldhash::HashMap;

use crate::config::Config;
use crate::types::{Action, Event, File, FileId, Pid, Timestamp};

pub const WAKE_INTERVAL: Duration = Duration::from_nanos(prefetchd_common::WAKE_INTERVAL_NS);
const URGENT_WAKE_INTERVAL: Duration = Duration::from_millis(1);
/// For so long after an exec, a process's reads are nobody's load.
const VERDICT_TIME: Duration = Duration::from_millis(50);
/// Of a process's reads in each period, the first is reported, and the one that makes them sustained.
const COLD_PERIOD: Duration = Duration::from_secs(1);
const SUSTAINED_FROM_READS: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Slot {
    traced_until: Timestamp,
    served_until: Timestamp,
    cold_since: Option<Timestamp>,
    reads: u32,
}

pub struct ModelledProbes {
    slots: HashMap<Pid, Slot>,
    /// As each was last opened, whether that was reported or not.
    files: HashMap<FileId, File>,
    window: Duration,
    has_full_stream: bool,
    is_awake: bool,
}

/// How long since the daemon last woke it must be for this to wake it.
pub fn patience(action: &Action) -> Duration {
    match action {
        Action::Exec { .. } | Action::Cold { .. } => Duration::ZERO,
        Action::Miss { .. } | Action::Stall(_) => URGENT_WAKE_INTERVAL,
        _ => WAKE_INTERVAL,
    }
}

impl ModelledProbes {
    pub fn new(config: &Config) -> Self {
        Self {
            slots: HashMap::default(),
            files: HashMap::default(),
            window: config.learn.window,
            has_full_stream: config.wants_full_stream(),
            is_awake: config.wants_full_stream(),
        }
    }

    pub fn set_awake(&mut self, is_awake: bool) {
        self.is_awake = is_awake;
    }

    pub fn trace(&mut self, pid: Pid, until: Timestamp) {
        self.slot(pid).traced_until = until;
    }

    pub fn serve(&mut self, pid: Pid, until: Timestamp) {
        self.slot(pid).served_until = until;
    }

    /// Whether the process's reads are no load to hold back for.
    pub fn is_serving(&self, pid: Pid, now: Timestamp) -> bool {
        self.slots.get(&pid).is_some_and(|slot| now < slot.served_until)
    }

    /// What is reported of `event`. A miss stands for one read from the disk.
    pub fn report(&mut self, event: Event) -> Vec<Action> {
        let Event { time: now, pid, action, .. } = event;
        let is_traced = now < self.slot(pid).traced_until;
        let is_reported = match &action {
            Action::Exec { executable, .. } => {
                self.files.insert(executable.name.id(), executable.clone());
                let traced_until = now + self.window;
                let slot = self.slot(pid);
                let served_until = slot.served_until.max(now + VERDICT_TIME);
                *slot = Slot { traced_until, served_until, ..Slot::default() };
                true
            }
            Action::Fork { parent } => {
                *self.slot(pid) = *self.slot(*parent);
                true
            }
            Action::Exit => {
                self.slots.remove(&pid);
                true
            }
            Action::Found { .. } | Action::Killed => true,
            Action::Open(file) => {
                self.files.insert(file.name.id(), file.clone());
                self.has_full_stream || (self.is_awake && is_traced)
            }
            Action::Create(_) => self.has_full_stream || (self.is_awake && is_traced),
            // Misses are seen even while the other probes sleep.
            Action::Miss { .. } | Action::MetadataMiss { .. } => {
                return self.report_miss(pid, action, is_traced, now);
            }
            _ => self.is_awake && is_traced,
        };
        if is_reported { vec![action] } else { Vec::new() }
    }

    fn report_miss(
        &mut self,
        pid: Pid,
        miss: Action,
        is_traced: bool,
        now: Timestamp,
    ) -> Vec<Action> {
        let slot = self.slot(pid);
        if slot.cold_since.is_none_or(|since| now - since >= COLD_PERIOD) {
            slot.cold_since = Some(now);
            slot.reads = 0;
        }
        slot.reads += 1;
        let is_sustained = slot.reads == SUSTAINED_FROM_READS;
        let is_news = slot.reads == 1 || is_sustained;
        let mut reported = Vec::from_iter(is_news.then_some(Action::Cold { is_sustained }));
        match &miss {
            Action::Miss { file, .. } if is_traced || is_news => {
                let was_open_seen = self.has_full_stream || (self.is_awake && is_traced);
                let name = self.files.get(file).filter(|_| !was_open_seen);
                reported.extend(name.cloned().map(Action::Open));
                reported.push(miss);
            }
            Action::MetadataMiss { .. } if is_traced => reported.push(miss),
            _ => {}
        }
        reported
    }

    /// In the full stream, what a trace holds of a process that was found running is all reported.
    fn slot(&mut self, pid: Pid) -> &mut Slot {
        let traced_for = if self.has_full_stream { Duration::MAX } else { Duration::ZERO };
        let found = Slot { traced_until: Timestamp::default() + traced_for, ..Slot::default() };
        self.slots.entry(pid).or_insert(found)
    }
}
