//! Turns tracing on and off for launches and processes, keeping the predictor, the [`Wakes`] and the
//! probes in step.

use super::budget::Stake;
use super::message::Command;
use super::wakes::{WakeReason, Wakes};
use crate::predict::{Limit, Novelty, Predictor, Started, Tracing};
use crate::types::{Event, LaunchId, Pid, Timestamp};

pub struct Tracer<'a> {
    pub predictor: &'a mut Predictor,
    pub wakes: &'a mut Wakes,
    pub commands: &'a mut Vec<Command>,
    pub now: Timestamp,
}

impl Tracer<'_> {
    pub fn tracing(&self, launch: LaunchId) -> Option<Tracing> {
        self.predictor.live().launch(launch).map(|launch| launch.tracing())
    }

    /// Traces a launch that has just begun, if that is worth it whether or not it proves cold.
    pub fn consider(&mut self, started: &Started) {
        let enclosing =
            started.enclosing.iter().filter_map(|&outer| self.wakes.reason_for(outer)).min();
        if self.wakes.has_full_stream() {
            return;
        }
        if let Some(reason) = enclosing {
            self.trace(started.launch, reason);
        } else if self.wakes.wants_to_learn(started, self.predictor.learned(), self.now) {
            self.trace(started.launch, WakeReason::Learning);
        }
    }

    /// Traces a launch, and those inside it.
    pub fn trace(&mut self, id: LaunchId, reason: WakeReason) {
        let Some(program) = self.predictor.live().launch(id).map(|it| it.started.key.program)
        else {
            return;
        };
        self.wakes.end_routine(program, self.commands);
        let is_meant = |started: &Started| started.launch == id || started.enclosing.contains(&id);
        let launches = self.predictor.live().launches().filter(|launch| is_meant(&launch.started));
        let mut is_news = false;
        for id in launches.map(|launch| launch.id()).collect::<Vec<_>>() {
            let Some(launch) = self.predictor.launch_mut(id) else { continue };
            is_news |= launch.tracing() != Tracing::On;
            launch.trace(self.wakes.was_awake_at(launch.started.time));
            self.wakes.hold(id, reason);
        }
        if is_news {
            let until = self.now + self.predictor.learned().config().learn.window;
            self.commands.extend(
                self.predictor.live().processes_of(id).map(|pid| Command::Trace(pid, until)),
            );
        }
    }

    /// Lets go of a launch that has turned out to need nothing, unless it is being traced.
    pub fn dismiss(&mut self, id: LaunchId) {
        if let Some(launch) =
            self.predictor.launch_mut(id).filter(|it| it.tracing() == Tracing::Undecided)
        {
            launch.stop_tracing();
            self.commands.push(Command::StopTracing(launch.started.pid));
        }
    }

    /// Stops tracing what is no longer worth it, and wakes the probes or puts them to sleep.
    pub fn tick(&mut self) {
        for id in self.wakes.expire(self.now) {
            let is_spent = !self.wakes.can_afford(Stake::High);
            if let Some(launch) =
                self.predictor.launch_mut(id).filter(|_| !self.wakes.has_full_stream())
            {
                launch.stop_tracing();
                if is_spent {
                    launch.usage.note_limit(Limit::CpuBudget);
                }
            }
        }
        let launches = self.predictor.live().launches().filter(|_| !self.wakes.has_full_stream());
        let full = launches.filter(|launch| launch.is_full() && launch.tracing() == Tracing::On);
        for id in full.map(|launch| launch.id()).collect::<Vec<_>>() {
            self.wakes.release(id);
            self.predictor.launch_mut(id).into_iter().for_each(|launch| launch.stop_tracing());
        }
        self.commands.extend(self.wakes.switch(self.now));
    }

    pub fn wants(&self, event: &Event) -> bool {
        let mut launches = self.predictor.live().launches_with(event.pid, event.user);
        self.wakes.has_full_stream()
            || self.wakes.is_in_an_episode(event.pid)
            || launches.any(|launch| launch.tracing() != Tracing::Off)
    }

    /// A process has begun to miss.
    pub fn note_cold(&mut self, event: &Event, is_sustained: bool) {
        if self.wakes.has_full_stream() {
            return;
        }
        let launches = self.predictor.live().launches_of(event.pid, event.user);
        for &id in &launches {
            let Some(launch) = self.predictor.launch_mut(id).filter(|it| !it.is_full()) else {
                continue;
            };
            let was_asked = std::mem::replace(&mut launch.has_missed, true);
            let was_traced = launch.was_traced();
            let started = launch.started.clone();
            let may_ask = !was_asked || started.novelty != Novelty::Unknown;
            let learned = self.predictor.learned();
            let is_wanted = if self.wakes.reason_for(id).is_some() {
                is_sustained
            } else {
                was_traced
                    || (may_ask && self.wakes.wants_cold(&started, learned, is_sustained, self.now))
            };
            if is_wanted {
                self.trace(id, WakeReason::ColdLaunch);
                // In a boot or a login, it may be older than the launch.
                self.trace_process(event.pid);
                return;
            }
        }
        let program = self.predictor.live().process(event.pid).map(|process| process.program);
        if launches.is_empty()
            && self.wakes.can_afford(Stake::Low)
            && program
                .is_some_and(|it| !self.wakes.episodes().is_resting(it, is_sustained, self.now))
        {
            self.begin_episode(event.pid);
        }
        self.wakes.episodes().note_miss(event.pid, is_sustained, self.now);
    }

    pub fn begin_episode(&mut self, pid: Pid) {
        if let Some(process) = self.predictor.live().process(pid)
            && !self.wakes.has_full_stream()
            && !self.wakes.is_in_an_episode(pid)
        {
            self.wakes.episodes().begin(pid, process.program, self.now);
            self.trace_process(pid);
        }
    }

    fn trace_process(&mut self, pid: Pid) {
        self.commands
            .push(Command::Trace(pid, self.now + self.predictor.learned().config().learn.window));
    }
}
