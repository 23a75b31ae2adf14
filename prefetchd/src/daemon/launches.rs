//! What the engine does when a launch begins and ends.

use std::num::NonZeroUsize;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use lru::LruCache;

use super::engine::{Engine, Message};
use super::jobs::Purpose;
use crate::fetch::{Holdback, Job, Urgency};
use crate::observe::CacheEpoch;
use crate::plan::ledger::Delivery;
use crate::plan::select;
use crate::predict::{Ended, Forecast, LaunchId, LaunchKey, Span, Started};
use crate::types::{PageSet, Pid, Timestamp};

const WARM_FORECASTS: NonZeroUsize = NonZeroUsize::new(128).unwrap();

/// What is known to be cached, or on its way there.
pub struct Served {
    /// The plans of launches in progress, and when each was issued.
    plans: HashMap<LaunchId, (Arc<Forecast>, CacheEpoch)>,
    /// By the forecast's address, which the weak pointer keeps from being reused.
    warm: LruCache<usize, (Weak<Forecast>, CacheEpoch)>,
    /// The boot in progress, and the count of mount changes at its last replay.
    boot: Option<(Started, Option<u64>)>,
}

impl Default for Served {
    fn default() -> Self {
        Self { plans: HashMap::default(), warm: LruCache::new(WARM_FORECASTS), boot: None }
    }
}

impl Served {
    pub fn note_warm(&mut self, forecast: &Arc<Forecast>, epoch: CacheEpoch) {
        self.warm.put(Arc::as_ptr(forecast).addr(), (Arc::downgrade(forecast), epoch));
    }

    pub fn is_warm(&mut self, forecast: &Arc<Forecast>, epoch: CacheEpoch) -> bool {
        self.warm.get(&Arc::as_ptr(forecast).addr()).is_some_and(|&(_, then)| then == epoch)
    }

    pub fn forget_warm(&mut self) {
        self.warm.clear();
    }

    pub fn drop_plan(&mut self, launch: LaunchId) {
        self.plans.remove(&launch);
    }
}

impl Engine {
    pub(super) fn launch_started(&mut self, started: Started) {
        self.ledger.start(&started);
        self.anticipation.await_lull(started.time);
        if let Err(reason) = self.serve(&started) {
            self.ledger.deliver(started.launch, Delivery::default(), reason);
        }
        if started.span == Span::Boot {
            let replayed =
                started.forecast.is_some().then(|| self.observer.cache_epoch().mount_changes);
            self.served.boot = Some((started, replayed));
        }
    }

    /// Starts a job for the launch, or says why there is none.
    fn serve(&mut self, started: &Started) -> Result<(), String> {
        let &Started { launch, key, pid, time, .. } = started;
        let forecast = started.forecast.clone().ok_or("learning")?;
        if self.paused_until().is_some() {
            return Err("paused".to_owned());
        }
        let epoch = self.observer.watch_cache();
        let outcome = if self.served.is_warm(&forecast, epoch) {
            self.launch_is_warm(launch, key, pid);
            Err("already cached".to_owned())
        } else {
            let under_way = started.enclosing.iter().filter_map(|&outer| {
                let (plan, issued) = self.served.plans.get(&outer)?;
                (*issued == epoch || self.jobs.is_serving(outer)).then(|| Arc::clone(plan))
            });
            let under_way: Vec<_> = under_way.collect();
            let job = Job {
                // What is left to another job may not be cached yet, and a survey would read it piecemeal.
                may_survey: !started.is_borrowed && under_way.is_empty(),
                under_way,
                process: self.observer.local_pid(pid),
                owns_the_load: started.span == Span::Boot,
                ..self.new_job(Urgency::Launch, Arc::clone(&forecast), key.user)
            };
            if !self.start_job(Purpose::Launch { launch, key, pid, exec: time }, key.user, job) {
                return Err(Holdback::Crowded.to_string());
            }
            Ok(())
        };
        if select::will_stay_cached(
            forecast.bytes_above(self.policy.config.prefetch.min_chance).0,
            self.memory_total.0,
        ) {
            self.predictor.rely_on(launch);
        }
        self.served.plans.insert(launch, (forecast, epoch));
        outcome
    }

    pub(super) fn launch_is_warm(&mut self, launch: LaunchId, key: LaunchKey, pid: Pid) {
        // Only tracing can tell whether anticipated pages were used.
        if !self.anticipation.has_loaded(key) && self.predictor.stop_tracing(launch) {
            self.observer.gauges().stop_tracing(pid);
        }
    }

    pub(super) fn launch_ended(&mut self, ended: Ended) {
        self.drop_plan(ended.launch);
        self.served.boot.take_if(|(boot, _)| boot.launch == ended.launch);
        self.anticipation.note_launch(ended.key, Timestamp::now());
        if !ended.unseen.is_empty() {
            self.sample_residency(&ended);
        }
        self.ledger.end(ended);
    }

    /// Replays the boot again when more of it has come within reach: a filesystem, or the state itself.
    pub(super) fn resume_boot(&mut self) {
        let mount_changes = Some(self.observer.cache_epoch().mount_changes);
        let Some((boot, replayed)) = &mut self.served.boot else { return };
        if *replayed != mount_changes
            && !self.jobs.is_serving(boot.launch)
            && let Some(forecast) = self.predictor.forecast(boot.key)
        {
            *replayed = mount_changes;
            let boot = Started { forecast: Some(forecast), ..boot.clone() };
            // If there is no job for it, the ledger has heard why already.
            let _ = self.serve(&boot);
        }
    }

    /// Where faults go unreported, what is cached of a mapped file stands for what was used of it,
    /// less what the daemon put there.
    fn sample_residency(&self, ended: &Ended) {
        let ours = ended.unseen.iter().map(|name| name.id());
        let ours: HashMap<_, _> = ours
            .filter_map(|file| Some((file, self.ledger.delivered(ended.launch, file)?.clone())))
            .collect();
        let (fetcher, mounts, sender) =
            (self.fetcher.clone(), Arc::clone(self.observer.mounts()), self.sender.clone());
        let (key, names) = (ended.key, ended.unseen.clone());
        let sample = move || {
            fetcher.open_each(mounts, &names, |name, file| {
                let ours = ours.get(&name.id()).cloned().unwrap_or_default();
                let pages: PageSet = file
                    .resident()
                    .ranges()
                    .iter()
                    .flat_map(|&range| ours.missing(range))
                    .collect();
                let _ = sender.send(Message::Resident(key, name.id(), pages));
            });
        };
        // Without a thread the profile keeps the misses alone.
        let _ = std::thread::Builder::new().name("residency".to_owned()).spawn(sample);
    }
}
