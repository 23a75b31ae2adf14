//! Whether the probes on system calls and faults are attached, and for whom.
//!
//! They cost everyone in the machine while they are, so they sleep unless something holds them
//! awake. A launch that waits for a disk does so freely, since it has far more to gain than the
//! others have to lose. Learning from a warm one is paid for from the [`Budget`].

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::time::Duration;

use foldhash::HashMap;
use lru::LruCache;

use super::budget::{Budget, Stake};
use super::cache::Epoch;
use super::episodes::Episodes;
use super::message::Command;
use super::strangers::{Sighting, Strangers};
use crate::config::Config;
use crate::predict::{Learned, Novelty, Started};
use crate::types::{Bytes, LaunchId, Pid, ProgramId, Timestamp};

/// Attaching straight after a detach takes up to 20 ms, and launches come in groups.
const LINGER: Duration = Duration::from_millis(500);
/// How often the budget is looked at while it is being spent.
const BUDGET_CHECK: Duration = Duration::from_millis(250);
/// Launches in a row that must need nothing before a program's execs stop waking the daemon.
const ROUTINE_FROM: u8 = 3;
const ROUTINE_PROGRAMS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const LARGE_PROGRAM: Bytes = Bytes::mib(1);
const LARGE_LAUNCH: Bytes = Bytes::mib(4);

/// Why the probes are awake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum WakeReason {
    #[error("the settings ask for every open")]
    FullStream,
    #[error("a launch is cold")]
    ColdLaunch,
    #[error("a running program misses")]
    Misses,
    #[error("a warm launch is being learned")]
    Learning,
}

struct Hold {
    reason: WakeReason,
    /// The end of a pause.
    until: Option<Timestamp>,
}

pub struct Wakes {
    has_full_stream: bool,
    holds: HashMap<LaunchId, Hold>,
    episodes: Episodes,
    budget: Budget,
    /// Measured since the budget was last brought up to date.
    cost: Duration,
    was_paying: bool,
    warm_strangers: Strangers,
    cold_strangers: Strangers,
    /// Launches in a row that needed nothing, and since when the probes have known of that.
    routine: LruCache<ProgramId, (u8, Option<Epoch>)>,
    awake_since: Option<Timestamp>,
    /// Why it last was awake, and when that ended.
    lingering: Option<(WakeReason, Option<Timestamp>)>,
    awake_before: Duration,
}

impl Wakes {
    pub fn new(config: &Config) -> Self {
        Self {
            has_full_stream: config.wants_full_stream(),
            holds: HashMap::default(),
            episodes: Episodes::default(),
            budget: Budget::new(config.learn.cpu_budget),
            cost: Duration::ZERO,
            was_paying: false,
            warm_strangers: Strangers::warm(),
            cold_strangers: Strangers::cold(),
            routine: LruCache::sparse(ROUTINE_PROGRAMS),
            awake_since: None,
            lingering: None,
            awake_before: Duration::ZERO,
        }
    }

    pub fn reconfigure(&mut self, config: &Config) {
        self.has_full_stream = config.wants_full_stream();
        self.budget.set_share(config.learn.cpu_budget);
    }

    pub fn has_full_stream(&self) -> bool {
        self.has_full_stream
    }

    pub fn was_awake_at(&self, time: Timestamp) -> bool {
        self.awake_since.is_some_and(|since| since < time)
    }

    pub fn time_awake(&self, now: Timestamp) -> Duration {
        self.awake_before + self.awake_since.map_or(Duration::ZERO, |since| now - since)
    }

    /// While it lingers, the reason that it had last.
    pub fn reasons(&self) -> BTreeSet<WakeReason> {
        let mut reasons = self.present_reasons();
        reasons.extend(self.lingering.filter(|_| reasons.is_empty()).map(|(reason, _)| reason));
        reasons
    }

    fn present_reasons(&self) -> BTreeSet<WakeReason> {
        let mut reasons: BTreeSet<_> = self.holds.values().map(|hold| hold.reason).collect();
        reasons.extend(self.has_full_stream.then_some(WakeReason::FullStream));
        reasons.extend(self.episodes.any().then_some(WakeReason::Misses));
        reasons
    }

    pub fn episodes(&mut self) -> &mut Episodes {
        &mut self.episodes
    }

    pub fn is_in_an_episode(&self, pid: Pid) -> bool {
        self.episodes.has(pid)
    }

    pub fn can_afford(&self, stake: Stake) -> bool {
        self.budget.allows(stake)
    }

    /// Whether a launch is worth tracing even if it is warm.
    pub fn wants_to_learn(&mut self, started: &Started, learned: &Learned, now: Timestamp) -> bool {
        let key = started.key;
        let is_new_program = !learned.profiles().knows(key.program);
        let forecast_size = || {
            let forecast = started.forecast.as_ref();
            forecast.map_or(Bytes::ZERO, |it| it.bytes_above(learned.config().prefetch.min_chance))
        };
        if started.novelty != Novelty::Unknown {
            self.warm_strangers.note_return(key);
            self.cold_strangers.note_return(key);
        }
        let stake = match started.novelty {
            Novelty::Settled | Novelty::Fickle => return false,
            Novelty::Unsettled if forecast_size() >= LARGE_LAUNCH => Stake::High,
            Novelty::Unsettled => Stake::Low,
            Novelty::Unknown => {
                match self.warm_strangers.sight(key, learned.profiles().one_offs(key.program), now)
                {
                    Sighting::Repeated => Stake::High,
                    Sighting::Sampled
                        if is_new_program && started.program_size >= LARGE_PROGRAM =>
                    {
                        Stake::High
                    }
                    Sighting::Sampled => Stake::Low,
                    Sighting::Skipped => return false,
                }
            }
        };
        self.budget.allows(stake)
    }

    /// Whether a launch that has begun to miss is worth tracing. An unknown one is asked about once.
    pub fn wants_cold(
        &mut self,
        started: &Started,
        learned: &Learned,
        is_sustained: bool,
        now: Timestamp,
    ) -> bool {
        let key = started.key;
        match started.novelty {
            Novelty::Unknown => {
                self.cold_strangers.sight(key, learned.profiles().one_offs(key.program), now)
                    != Sighting::Skipped
            }
            Novelty::Unsettled => true,
            Novelty::Settled => is_sustained,
            Novelty::Fickle => false,
        }
    }

    pub fn reason_for(&self, launch: LaunchId) -> Option<WakeReason> {
        self.holds.get(&launch).map(|hold| hold.reason)
    }

    pub fn hold(&mut self, launch: LaunchId, reason: WakeReason) {
        let reason = self.reason_for(launch).map_or(reason, |held| held.min(reason));
        self.holds.insert(launch, Hold { reason, until: None });
    }

    /// A launch that pauses waits for no disk.
    pub fn note_pause(&mut self, launch: LaunchId, until: Timestamp) {
        if let Some(hold) = self.holds.get_mut(&launch) {
            *hold = Hold { reason: WakeReason::Learning, until: Some(until) };
        }
    }

    pub fn note_resumption(&mut self, launch: LaunchId) {
        self.holds.entry(launch).and_modify(|hold| hold.until = None);
    }

    pub fn release(&mut self, launch: LaunchId) {
        self.holds.remove(&launch);
    }

    pub fn note_cost(&mut self, cost: Duration) {
        self.cost += cost;
    }

    /// Counts a launch of `program` that needed nothing.
    pub fn note_routine(&mut self, program: ProgramId, epoch: Epoch, commands: &mut Vec<Command>) {
        let (count, known_since) = self.routine.get_or_insert_mut(program, || (0, None));
        *count = count.saturating_add(1);
        if *count >= ROUTINE_FROM
            && !self.has_full_stream
            && known_since.replace(epoch) != Some(epoch)
        {
            commands.push(Command::SetWarm(program, true));
        }
    }

    pub fn is_routine(&self, program: ProgramId, epoch: Epoch) -> bool {
        self.routine.peek(&program).is_some_and(|&(_, known_since)| known_since == Some(epoch))
    }

    pub fn end_routine(&mut self, program: ProgramId, commands: &mut Vec<Command>) {
        if let Some((_, Some(_))) = self.routine.pop(&program) {
            commands.push(Command::SetWarm(program, false));
        }
    }

    /// Brings the budget up to `now`, which is due before anything is asked of it.
    pub fn settle_budget(&mut self, now: Timestamp) {
        let cost = std::mem::take(&mut self.cost);
        self.budget.update(self.was_paying.then_some(cost), now);
    }

    /// Returns the launches that are no longer to be traced: their pause has gone on too long, or
    /// the budget is spent.
    pub fn expire(&mut self, now: Timestamp) -> Vec<LaunchId> {
        self.settle_budget(now);
        self.episodes.expire(None, now);
        let is_spent = !self.budget.allows(Stake::High);
        let expired = self.holds.extract_if(|_, hold| {
            (is_spent && hold.reason == WakeReason::Learning)
                || hold.until.is_some_and(|until| until <= now)
        });
        expired.map(|(launch, _)| launch).collect()
    }

    /// Wakes the probes or puts them to sleep, if it is time for that.
    pub fn switch(&mut self, now: Timestamp) -> Option<Command> {
        let reasons = self.present_reasons();
        let is_free = reasons.first().is_some_and(|&first| first <= WakeReason::ColdLaunch);
        self.was_paying = !reasons.is_empty() && !is_free && !self.episodes.any_is_of_use();
        if let Some(&reason) = reasons.first() {
            self.lingering = Some((reason, None));
            let was_asleep = self.awake_since.is_none();
            self.awake_since.get_or_insert(now);
            return was_asleep.then_some(Command::SetAwake(true));
        }
        let (_, idle_since) = self.lingering.as_mut()?;
        if now < *idle_since.get_or_insert(now) + LINGER {
            return None;
        }
        self.awake_before = self.time_awake(now);
        self.awake_since = None;
        self.lingering = None;
        Some(Command::SetAwake(false))
    }

    pub fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let sleep = self.lingering.and_then(|(_, idle_since)| Some(idle_since? + LINGER));
        let pauses = self.holds.values().filter_map(|hold| hold.until);
        let check = self.was_paying.then_some(now + BUDGET_CHECK);
        pauses.chain(sleep).chain(check).chain(self.episodes.next_deadline()).min()
    }
}
