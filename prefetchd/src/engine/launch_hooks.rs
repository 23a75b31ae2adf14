//! What each launch needs of the probes: which hooks are attached, and which processes they trace.
//!
//! Both are worked out afresh from the launches that exist, so a launch that ends leaves nothing
//! to undo.

use std::time::Duration;

use super::context::Context;
use super::hooks::{HookReason, HookRequest};
use super::message::Command;
use crate::plan::COLD_FROM;
use crate::predict::{Launch, Predictor, Started, Tracing};
use crate::types::{Bytes, Event, Hooks, LaunchId, ProcessWatch, Reports, Timestamp};

/// A launch that has gone to a device this often is cold, however little it has read. Fewer reads
/// take even a hard disk under a tenth of a second.
const COLD_FROM_READS: usize = 8;
/// After this long without a first use, a launch is not worth hooking system calls for. A program
/// that has started would otherwise keep them hooked for all of `[learn] quiet`.
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// Finds the launches that the miss `event` shows to be cold.
pub fn note_miss(event: &Event, predictor: &mut Predictor) {
    for id in predictor.live().launches_of(event.pid, event.user) {
        let is_cold = |launch: &&mut Launch| {
            launch.usage.missed() >= COLD_FROM || launch.timing.reads >= COLD_FROM_READS
        };
        predictor.launch_mut(id).filter(is_cold).into_iter().for_each(Launch::note_cold);
    }
}

/// Asks for the hooks that a launch needs before it is known to be cold.
pub fn note_start(started: &Started, was_anticipated: bool, context: &mut Context) {
    let Context { predictor, governor, policy, now, .. } = context;
    let Some(launch) = predictor.launch_mut(started.launch) else { return };
    if policy.config.wants_full_stream()
        || (started.is_worth_tracing && governor.take_turn(started.key.program, *now))
    {
        launch.trace(Hooks::SystemCalls);
    } else if was_anticipated {
        // Only tracing can tell whether anticipated pages were used.
        launch.trace(Hooks::PageCache);
    }
}

/// The files of the launch `id` are not as they were learned.
pub fn trace_again(id: LaunchId, Context { predictor, governor, now, .. }: &mut Context) {
    let Some(key) = predictor.live().launch(id).map(|it| it.started.key) else { return };
    predictor.learned_mut().trace_again(key);
    if predictor.learned().profiles().get(key).is_some() && governor.take_turn(key.program, *now) {
        predictor.launch_mut(id).into_iter().for_each(|it| it.trace(Hooks::SystemCalls));
    }
}

/// Has the hooks attached that the launches and `other` ask for, as far as the governor grants them.
pub fn govern(other: Option<HookRequest>, context: &mut Context) {
    let Context { predictor, governor, commands, now, .. } = context;
    let requests = predictor.live().launches().filter_map(|launch| {
        let Tracing::On(hooks) = launch.tracing else { return None };
        let reason = if launch.is_cold { HookReason::ColdLaunch } else { HookReason::Learning };
        let is_idle = *now >= idle_at(launch);
        (!launch.is_full()).then_some(HookRequest { hooks, reason, is_idle })
    });
    commands.extend(governor.decide(requests.chain(other), *now).map(Command::SetHooks));
}

/// When the next launch that is traced becomes idle.
pub fn next_deadline(context: &Context) -> Option<Timestamp> {
    let launches = context.predictor.live().launches();
    let traced = launches.filter(|launch| matches!(launch.tracing, Tracing::On(_)));
    traced.map(idle_at).filter(|&due| due > context.now).min()
}

fn idle_at(launch: &Launch) -> Timestamp {
    launch.last_first_use() + IDLE_AFTER
}

/// Tells each launch which of the attached hooks report on it, and notes the processes of which
/// the probes have to be told something new. `acts_on_misses` says whether a miss of a launch could
/// lead to a job.
pub fn apply(acts_on_misses: impl Fn(&Launch) -> bool, context: &mut Context) {
    let Context { predictor, admission, ledger, governor, changed_processes, .. } = context;
    // Each comes after those that enclose it.
    for id in predictor.live().launches().map(Launch::id).collect::<Vec<_>>() {
        let live = predictor.live();
        let enclosing = || live.launch(id).into_iter().flat_map(|it| live.enclosing(it));
        let is_inside_a_trace = enclosing().any(Launch::is_traced);
        let read_for_enclosing = enclosing().map(|it| it.prefetched).max().unwrap_or_default();
        let Some(launch) = predictor.launch_mut(id) else { continue };

        let has_a_job = admission.jobs_for(id).any(|job| !job.control.is_cancelled());
        if launch.tracing == Tracing::Undecided && !has_a_job {
            launch.tracing = Tracing::Off;
        }
        let wants_hooks = is_inside_a_trace || matches!(launch.tracing, Tracing::On(_));
        if wants_hooks || launch.tracing == Tracing::Off {
            let is_traced = wants_hooks && !launch.is_full();
            launch.set_hooks(if is_traced { governor.attached() } else { Hooks::Misses });
        }
        let reported = ledger.account(id).map_or(Bytes::ZERO, |it| it.prefetched_bytes);
        let under_way = admission.jobs_for(id).map(|job| job.control.fetched()).sum();
        launch.prefetched = reported + under_way + read_for_enclosing;

        let is_read_for = has_a_job || reported > Bytes::ZERO;
        let watch = wanted_watch(launch, is_read_for, acts_on_misses(launch));
        if std::mem::replace(&mut launch.watch, watch) != watch {
            let live = predictor.live();
            let launch = live.launch(id).into_iter();
            changed_processes.extend(launch.flat_map(|it| live.processes_of(&it.started)));
        }
    }
}

fn wanted_watch(launch: &Launch, is_read_for: bool, acts_on_misses: bool) -> ProcessWatch {
    if launch.is_full() {
        return ProcessWatch { reports: Reports::Nothing, ..ProcessWatch::default() };
    }
    ProcessWatch {
        reports: if launch.tracing == Tracing::Off { Reports::Misses } else { Reports::Everything },
        is_urgent: acts_on_misses || !launch.is_cold,
        is_served: is_read_for || (acts_on_misses && launch.is_cold && launch.is_traced()),
    }
}
