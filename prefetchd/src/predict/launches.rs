//! The predictor's handling of launches, from the exec to what is learned at the end.

use std::sync::Arc;

use super::launch::Launch;
use super::models::ModelKind;
use super::{LaunchId, LaunchKey, Layout, Notice, Predictor, Rank, Recording, Span, Started};
use crate::event::Event;
use crate::types::{
    FileId, FileName, FileStamp, Invocation, PageSet, Pid, ProgramId, Timestamp, Uid,
};

/// People, by the custom of login.defs.
const LOGIN_USERS: std::ops::RangeInclusive<u32> = 1000..=60_000;

impl Predictor {
    /// Treats all that happens from now on as one launch, named `[boot]`.
    pub fn begin_boot(&mut self, now: Timestamp) {
        let program =
            ProgramId(self.catalog.note_name(&FileName::host(b"[boot]"), Uid::ROOT, true));
        let key = LaunchKey { program, invocation: Invocation::default(), user: Uid::ROOT };
        self.begin_launch(key, Span::Boot, Pid(1), now);
    }

    /// A person's first process begins a launch named `[login]`. A desktop, an ssh command and a
    /// cron job differ in that process, and so have a profile each.
    pub(super) fn notice_login(&mut self, event: &Event, first: LaunchKey) {
        let anticipate = &self.config.anticipate;
        let is_first =
            LOGIN_USERS.contains(&event.user.0) && !self.tree.has_processes_of(event.user);
        if anticipate.enabled && anticipate.login && is_first {
            let program =
                ProgramId(self.catalog.note_name(&FileName::host(b"[login]"), event.user, true));
            let invocation = Invocation { subject: first.program.0.0 as u16, ..first.invocation };
            let key = LaunchKey { program, invocation, user: event.user };
            self.begin_launch(key, Span::Login, event.pid, event.time);
        }
    }

    pub(super) fn begin_launch(
        &mut self,
        key: LaunchKey,
        span: Span,
        pid: Pid,
        time: Timestamp,
    ) -> LaunchId {
        let launch = self.next_launch;
        self.next_launch.0 += 1;
        let (mut forecast, mut is_borrowed) = (None, false);
        // The papers' models are run as published, without the launch set.
        if self.config.model.kind == ModelKind::Auto {
            forecast = self.library.forecast(key, &self.catalog);
            if forecast.is_none() && span == Span::Program {
                forecast = self.library.borrow(key, &self.catalog);
                is_borrowed = forecast.is_some();
            }
        }
        let enclosing = self.tree.launches_of(pid, key.user).into_vec();
        let started = Started { launch, key, span, pid, time, forecast, is_borrowed, enclosing };
        let may_go_untraced = self.library.sampler(key).is_some_and(|sampler| sampler.may_skip());
        self.tree.begin(Launch::new(started.clone(), may_go_untraced));
        self.notices.push(Notice::Started(started));
        launch
    }

    pub(super) fn record(&mut self, event: &Event, note: impl Fn(&mut Recording)) {
        self.each_launch(event, |launch, _| note(&mut launch.recording));
    }

    pub(super) fn record_open(&mut self, event: &Event, file: FileId, stamp: FileStamp) {
        self.each_launch(event, |launch, notices| {
            if launch.open(file, stamp) {
                notices.push(Notice::Diverged(launch.started.launch));
            }
        });
    }

    fn each_launch(&mut self, event: &Event, note: impl Fn(&mut Launch, &mut Vec<Notice>)) {
        for id in self.tree.launches_of(event.pid, event.user) {
            let Some(launch) = self.tree.launches.get_mut(&id) else { continue };
            if launch.deadline(&self.config.learn) < event.time {
                self.end_launch(id);
                continue;
            }
            let before = launch.recording.progress();
            note(launch, &mut self.notices);
            if launch.recording.progress() > before {
                launch.last_news = event.time;
            }
        }
    }

    /// Gets ready for the first launches after a start.
    pub fn prepare_forecasts(&mut self) {
        self.library.prepare(&self.catalog);
    }

    /// Says that the whole forecast of `launch` is being read and has room to stay cached.
    pub fn rely_on(&mut self, launch: LaunchId) {
        self.tree.launches.entry(launch).and_modify(|launch| launch.is_relied_on = true);
    }

    /// Says that `launch` is warm. Returns whether there is nothing to learn from tracing it.
    pub fn stop_tracing(&mut self, id: LaunchId) -> bool {
        let launches = &mut self.tree.launches;
        let is_needless = launches.get(&id).is_some_and(|launch| {
            let mut enclosing = launch.started.enclosing.iter().filter_map(|id| launches.get(id));
            launch.may_go_untraced && !enclosing.any(|outer| outer.is_traced)
        });
        launches.entry(id).and_modify(|launch| launch.is_traced &= !is_needless);
        is_needless
    }

    pub fn progress(&self, launch: LaunchId) -> Option<Rank> {
        self.tree.launches.get(&launch).map(|launch| launch.recording.progress())
    }

    /// When [`Self::advance`] next has a launch to end.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.tree.launches.values().map(|launch| launch.deadline(&self.config.learn)).min()
    }

    /// Ends the launches that have settled by `now`, and holds every table to its limit.
    pub fn advance(&mut self, now: Timestamp) {
        self.now = self.now.max(now);
        let launches = self.tree.launches.iter();
        let settled = launches.filter(|(_, launch)| launch.deadline(&self.config.learn) <= now);
        for id in settled.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.end_launch(id);
        }
        self.enforce_limits();
    }

    /// Learns from the launches in progress as they stand.
    pub fn end_all_launches(&mut self) {
        while let Some((&id, _)) = self.tree.launches.last_key_value() {
            self.end_launch(id);
        }
    }

    /// Ends the launches in progress without learning from them.
    pub(super) fn abandon_launches(&mut self) {
        while let Some((&id, _)) = self.tree.launches.last_key_value() {
            let ended = self.tree.end(id).map(|launch| launch.into_ended(Vec::new()));
            self.notices.extend(ended.map(Notice::Ended));
        }
    }

    pub(super) fn end_launch(&mut self, id: LaunchId) {
        let Some(launch) = self.tree.end(id) else { return };
        let Started { key, span, .. } = launch.started;
        let as_forecast = launch.went_as_forecast();
        if let Some(sampler) =
            self.library.sampler(key).filter(|_| launch.is_traced || !as_forecast)
        {
            sampler.note(as_forecast);
        }

        let unseen = self.unseen_files(&launch);
        if launch.is_traced || self.library.get(key).is_some() {
            self.revision += 1;
            self.library.count_launch(key);
            self.library.update(key, |profile| {
                if !launch.is_traced {
                    return profile.learn_opens(&launch.recording);
                }
                profile.learn(&launch.recording);
                true
            });
            if !self.is_part_of_a_program(&launch) && span == Span::Program {
                let forecast = self.library.forecast(key, &self.catalog);
                let floor = self.config.prefetch.min_chance;
                let size = forecast.map(|forecast| forecast.bytes_above(floor)).unwrap_or_default();
                self.habits.note(key, size, self.now, self.config.anticipate.half_life);
            }
        }
        self.notices.push(Notice::Ended(launch.into_ended(unseen)));
    }

    fn is_part_of_a_program(&self, launch: &Launch) -> bool {
        let mut enclosing =
            launch.started.enclosing.iter().filter_map(|id| self.tree.launches.get(id));
        enclosing.any(|outer| outer.started.span == Span::Program)
    }

    /// The mapped files whose pages the profile does not know yet.
    fn unseen_files(&self, launch: &Launch) -> Vec<FileName> {
        let profile = self.library.get(launch.started.key);
        let unseen = launch.recording.iter().filter(|&(file, usage)| {
            launch.is_traced
                && usage.is_unseen
                && profile
                    .and_then(|profile| profile.entry(file))
                    .is_none_or(|old| old.stamp != usage.stamp)
        });
        unseen.filter_map(|(file, _)| self.name(file).cloned()).collect()
    }

    /// Takes `pages` for what launches of `key` use of a file whose faults cannot be seen.
    pub fn adopt_residency(&mut self, key: LaunchKey, file: FileId, pages: &PageSet) {
        self.revision += 1;
        self.library.update(key, |profile| {
            profile.include_pages(file, pages);
            true
        });
    }

    pub fn adopt_layout(&mut self, key: LaunchKey, layout: Layout) {
        self.revision += 1;
        self.library.update(key, |profile| {
            (profile.layout, profile.drift) = (Arc::new(layout), 0);
            true
        });
    }
}
