//! Refill: this is wanted, and was evicted.
//!
//! Even a perfect prefetch at the exec leaves a cold launch waiting for the disk's bandwidth. The
//! only way past that is to have read before the launch begins. The rule is to keep cached the
//! launches that the habits expect ([`choice`]), with only the disk time and the memory that nobody
//! else wants. That works because a machine runs the same few programs most of the time, and its
//! disk is idle most of the time. Users know it as anticipation.
//!
//! Nothing polls. A launch, an eviction or a mount sets off a round, which goes through the chosen
//! launches one job at a time, and passes over those that are known to be cached. A launch whose
//! pages keep being evicted unused is given longer and longer rests, so memory is never fought over.

mod choice;
mod timer;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use self::choice::Candidate;
use self::timer::RoundTimer;
use super::context::{Context, Finished};
use crate::plan::{
    COLD_FROM, Heading, Holdback, Job, JobHandle, Look, Manner, Owner, Room, Survey, Urgency,
    Yielding,
};
use crate::predict::{Ended, Expectation, Forecast, Notice, Span};
use crate::types::{Backoff, Bytes, LaunchId, LaunchKey, Rests, Timestamp};

/// The wait after a busy disk or scarce memory. Either usually lasts for seconds, and a try costs a
/// thread.
const RETRY: Duration = Duration::from_secs(3);
/// No event says that the charger is back, and looking more often would itself drain the battery.
const RETRY_ON_BATTERY: Duration = Duration::from_secs(60);

/// A strike is a read for a launch that has not come since. A few can be bad luck, and the memory
/// pressure may have been a single burst. A launch that never stays cached wastes four reads a day.
const RESTS: Rests = Rests {
    after_strikes: 4,
    first: Duration::from_secs(30),
    longest: Duration::from_secs(6 * 3600),
};
/// A busy disk can break one read into several, so each of those counts as this much of a strike.
const BROKEN_READ: f32 = 0.25;

/// Every file is looked at, so that every file has a watch.
const FOR_A_HABIT: Manner = Manner {
    urgency: Urgency::Idle,
    yielding: Yielding::Always,
    look: Look::Files,
    survey: Survey::Always,
    reads_names: true,
    ..Manner::PLAIN
};
/// The container's exec is only moments away.
const FOR_A_CONTAINER: Manner =
    Manner { yielding: Yielding::Always, look: Look::Sample, reads_names: true, ..Manner::PLAIN };

pub struct Refill {
    timer: RoundTimer,
    /// What is left of the present round.
    queue: VecDeque<Candidate>,
    /// The memory that the present round may fill.
    room: Room,
    jobs: Vec<(LaunchKey, JobHandle)>,
    backoff: Backoff<LaunchKey>,
    /// The launches that would have been cold but for a refill, and have not come since.
    awaited: HashSet<LaunchKey>,
    /// Why each launch of the latest round was chosen.
    chosen: HashMap<LaunchKey, Expectation>,
    /// What held back the latest job of each.
    holdbacks: HashMap<LaunchKey, Vec<Holdback>>,
    /// The launches in progress that hold one which uses more than its memory limit.
    outgrown: HashSet<LaunchId>,
}

impl Default for Refill {
    fn default() -> Self {
        Self {
            timer: RoundTimer::default(),
            queue: VecDeque::new(),
            room: Room::Spare,
            jobs: Vec::new(),
            backoff: Backoff::new(RESTS),
            awaited: HashSet::default(),
            chosen: HashMap::default(),
            holdbacks: HashMap::default(),
            outgrown: HashSet::default(),
        }
    }
}

impl Refill {
    pub fn next_deadline(&self, context: &Context) -> Option<Timestamp> {
        let due = self.timer.due().filter(|_| context.policy.anticipates())?;
        Some(due.max(context.admission.paused_until.unwrap_or_default()))
    }

    pub fn expectation(&self, key: LaunchKey) -> Option<&Expectation> {
        self.chosen.get(&key)
    }

    pub fn has_met(&self, key: LaunchKey, reason: &Holdback) -> bool {
        self.holdbacks.get(&key).is_some_and(|met| met.contains(reason))
    }

    pub fn has_read_for(&self, key: LaunchKey) -> bool {
        self.awaited.contains(&key)
    }

    /// Has a round begin soon, since what is expected or within reach may have changed.
    pub fn reconsider(&mut self, now: Timestamp) {
        self.timer.note_change(now);
    }

    pub fn note_eviction(&mut self, now: Timestamp) {
        self.timer.latest_eviction = Some(now);
        if !self.chosen.is_empty() {
            self.timer.schedule_after_eviction(now);
        }
    }

    /// Follows a change of the settings.
    pub fn reconfigure(&mut self, context: &Context) {
        if !context.policy.anticipates() {
            *self = Self { outgrown: std::mem::take(&mut self.outgrown), ..Self::default() };
        }
        self.reconsider(context.now);
    }

    pub fn note(&mut self, notice: &Notice, now: Timestamp) {
        match notice {
            Notice::Started(started) => {
                // The launch reads for itself from now on.
                let own = self.jobs.iter().filter(|(key, _)| *key == started.key);
                own.for_each(|(_, job)| job.control().cancel());
            }
            Notice::Ended(ended) => {
                self.awaited.remove(&ended.started.key);
                self.backoff.clear(&ended.started.key);
            }
            _ => return,
        }
        self.timer.note_launch(now);
    }

    /// Follows the last report for a launch that has ended. A refill knows of no process, so it would
    /// keep cached all of a launch that uses more than its memory limit. Such a launch is no habit.
    pub fn note_closed(&mut self, Ended { started, .. }: &Ended, context: &mut Context) {
        let (learned, floor) =
            (context.predictor.learned_mut(), context.policy.config.prefetch.min_chance);
        let outgrows =
            |limit| learned.forecast(started.key).is_some_and(|it| it.bytes_above(floor) > limit);
        if self.outgrown.remove(&started.launch)
            || context.admission.memory_limit(started.key).is_some_and(outgrows)
        {
            context.predictor.learned_mut().forget_habit(started.key);
            let is_open = |&&outer: &&LaunchId| context.ledger.account(outer).is_some();
            self.outgrown.extend(started.enclosing.iter().filter(is_open));
        }
    }

    /// An overlay of these layers has been mounted, as it is just before a container starts.
    pub fn job_for_image(&mut self, layers: &[Vec<u8>], context: &mut Context) -> Option<Job> {
        let (learned, policy) = (context.predictor.learned(), &context.policy);
        let key = learned.catalogue().usual_launch_in(layers).filter(|_| policy.anticipates())?;
        learned.name(key.program.0).filter(|program| !policy.filter.never_warm(&program.bytes))?;
        let forecast = context.predictor.learned_mut().forecast(key)?;
        let job = self.job_unless_warm(key, forecast, FOR_A_CONTAINER, context)?;
        let limit = context.admission.memory_limit(key).unwrap_or(job.budget);
        Some(Job { budget: job.budget.min(limit), ..job })
    }

    /// Begins a round if one is due, and goes on with it if no job runs.
    pub fn next_job(&mut self, context: &mut Context) -> Option<Job> {
        let now = context.now;
        if context.predictor.live().launches().any(|it| it.started.span == Span::Boot) {
            // What a round read would be taken for part of the boot.
            self.timer.postpone(now);
        }
        if !context.policy.anticipates() {
            return None;
        }
        if self.timer.take_due(now) {
            if self.jobs.is_empty() { self.begin_round(context) } else { self.reconsider(now) }
        }
        while self.jobs.is_empty() {
            let Candidate { expectation, forecast } = self.queue.pop_front()?;
            let manner = Manner { room: self.room, ..FOR_A_HABIT };
            if let Some(job) = self.job_unless_warm(expectation.key, forecast, manner, context) {
                return Some(job);
            }
        }
        None
    }

    /// Follows the jobs of each tick.
    pub fn tick(&mut self, context: &Context) {
        if context.admission.is_paused(context.now) && !self.queue.is_empty() {
            self.put_off(context.now);
        }
    }

    fn job_unless_warm(
        &mut self,
        key: LaunchKey,
        forecast: Arc<Forecast>,
        manner: Manner,
        Context { warmth, policy, .. }: &mut Context,
    ) -> Option<Job> {
        let floor = policy.config.prefetch.min_chance;
        let standing = Some(Arc::new(warmth.standing(key, &forecast, manner.look, floor)?));
        let owner = Owner { sandbox: forecast.sandbox.clone(), ..Owner::command(key) };
        let job = Job::new(forecast, manner, owner, Heading::Anticipation, policy);
        self.jobs.push((key, job.handle()));
        Some(Job { standing, ..job })
    }

    fn begin_round(&mut self, Context { predictor, policy, host, now, .. }: &mut Context) {
        let (learned, mut candidates) = (predictor.learned_mut(), Vec::new());
        for expectation in choice::expectations(learned, policy, *now) {
            match self.backoff.rests_until(&expectation.key, *now) {
                Some(until) => self.timer.schedule(until),
                None => {
                    let forecast = learned.forecast(expectation.key);
                    candidates.extend(forecast.map(|forecast| Candidate { expectation, forecast }));
                }
            }
        }
        let budget = policy.config.anticipate.budget.of(host.memory_total);
        self.queue = choice::choose(candidates, policy.config.prefetch.min_chance, budget).into();
        // While pages are being evicted, idle cache is about to be needed too.
        self.room = if self.timer.is_still_evicting(*now) { Room::Free } else { Room::Spare };
        self.timer.has_read = false;
        self.chosen = self.queue.iter().map(|it| (it.expectation.key, it.expectation)).collect();
        self.holdbacks.retain(|key, _| self.chosen.contains_key(key));
        self.awaited.retain(|key| self.chosen.contains_key(key));
    }

    /// Abandons the round, and has the next one at `time`.
    fn put_off(&mut self, time: Timestamp) {
        self.queue.clear();
        self.timer.schedule(time);
    }

    pub fn finish(&mut self, Finished { job, report, delivery }: &Finished, context: &mut Context) {
        let own = self.jobs.extract_if(.., |(_, handle)| job.is_held_by(handle)).next();
        let (Some((key, _)), now) = (own, context.now) else { return };
        if delivery.bytes() > Bytes::ZERO {
            self.timer.has_read = true;
            self.awaited.extend((delivery.bytes() >= COLD_FROM).then_some(key));
            let is_broken = report.holdbacks.iter().any(|it| matches!(it, Holdback::Busy(_)));
            self.backoff.strike_in_part(key, if is_broken { BROKEN_READ } else { 1.0 }, now);
        }
        self.holdbacks.insert(key, report.holdbacks.clone());
        for holdback in &report.holdbacks {
            match holdback {
                Holdback::Busy(_) | Holdback::Memory(_) | Holdback::Crowded => {
                    self.put_off(now + RETRY)
                }
                Holdback::Battery => self.put_off(now + RETRY_ON_BATTERY),
                // These concern one launch or one disk, and waiting would not mend them.
                _ => {}
            }
        }
        if !report.moves.is_empty() {
            context.predictor.learned_mut().follow(key, &report.moves);
            self.reconsider(now);
        }
    }
}
