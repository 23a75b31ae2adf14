//! Decides what to read for a launch that has begun.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::cache::Epoch;
use super::jobs::Jobs;
use crate::config::Policy;
use crate::plan::{Job, JobKind};
use crate::predict::{Forecast, Span, Started};
use crate::types::{LaunchId, Timestamp};

/// How long the probes are told at a time that a process is being served.
pub const SERVED_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Serving {
    /// The forecasts that are cached or on their way there, and since when.
    served: HashMap<LaunchId, (Arc<Forecast>, Epoch)>,
    /// The launches that have been found cold. Their own reads are not others' load.
    cold: HashSet<LaunchId>,
    /// When the probes must next be reminded of that.
    next_reminder: Timestamp,
    looked_twice: HashSet<LaunchId>,
    boot: Option<Boot>,
}

struct Boot {
    started: Started,
    /// The count of mount changes at its last replay.
    replayed: Option<u64>,
}

impl Serving {
    /// The job for `started`, which leaves out what enclosing launches have seen to.
    pub fn job(
        &self,
        kind: JobKind,
        started: &Started,
        forecast: &Arc<Forecast>,
        epoch: Epoch,
        jobs: &Jobs,
        policy: &Arc<Policy>,
    ) -> Job {
        let under_way = started.enclosing.iter().filter_map(|&outer| {
            let (forecast, since) = self.served.get(&outer)?;
            (*since == epoch || jobs.is_serving(outer)).then(|| Arc::clone(forecast))
        });
        // A boot or a login cannot reach into a container.
        let is_within_reach = |outer: &Arc<Forecast>| {
            outer.sandbox.is_some() || started.sandbox.as_ref().is_none_or(|it| !it.is_closed())
        };
        let under_way: Vec<_> = under_way.filter(is_within_reach).collect();
        Job {
            sandbox: started.sandbox.clone(),
            under_way,
            process: Some(started.pid),
            ..Job::new(kind, Arc::clone(forecast), started.key.user, policy)
        }
    }

    pub fn note_served(&mut self, launch: LaunchId, forecast: Arc<Forecast>, epoch: Epoch) {
        self.served.insert(launch, (forecast, epoch));
    }

    /// Launches inside this one must see to themselves.
    pub fn note_unserved(&mut self, launch: LaunchId) {
        self.served.remove(&launch);
    }

    /// Returns whether that is news.
    pub fn note_cold(&mut self, launch: LaunchId) -> bool {
        self.cold.insert(launch)
    }

    /// The cold launches, if the probes are to be reminded of them now.
    pub fn take_reminders(&mut self, now: Timestamp) -> Vec<LaunchId> {
        if self.next_deadline().is_none_or(|due| due > now) {
            return Vec::new();
        }
        self.next_reminder = now + SERVED_FOR / 2;
        self.cold.iter().copied().collect()
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        (!self.cold.is_empty()).then_some(self.next_reminder)
    }

    /// Whether a launch that misses should have all of its forecast looked at, since a sample has
    /// passed for cached. That is done once.
    pub fn take_second_look(&mut self, launch: LaunchId) -> bool {
        self.served.contains_key(&launch)
            && !self.cold.contains(&launch)
            && self.looked_twice.insert(launch)
    }

    pub fn note_start(&mut self, started: &Started, epoch: Epoch) {
        if started.span == Span::Boot {
            let replayed = started.forecast.is_some().then_some(epoch.mount_changes);
            self.boot = Some(Boot { started: started.clone(), replayed });
        }
    }

    pub fn note_end(&mut self, launch: LaunchId) {
        self.note_unserved(launch);
        self.cold.remove(&launch);
        self.looked_twice.remove(&launch);
        self.boot.take_if(|boot| boot.started.launch == launch);
    }

    /// The boot again, when more of it has come within reach: a filesystem, or the state itself.
    pub fn boot_to_replay(
        &mut self,
        epoch: Epoch,
        jobs: &Jobs,
        forecast_of: impl FnOnce(&Started) -> Option<Arc<Forecast>>,
    ) -> Option<Started> {
        let boot = self.boot.as_mut()?;
        // A boot starts many programs at once, and a replay that they crowded out would be lost.
        let must_wait =
            jobs.is_serving(boot.started.launch) || !jobs.has_room_for(boot.started.key.user);
        if boot.replayed == Some(epoch.mount_changes) || must_wait {
            return None;
        }
        let forecast = forecast_of(&boot.started)?;
        boot.replayed = Some(epoch.mount_changes);
        Some(Started { forecast: Some(forecast), ..boot.started.clone() })
    }
}
