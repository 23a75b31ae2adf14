//! Takes each event to the launches in progress, and each launch that ends to what is learned.

use super::forecast::{Forecast, Kind};
use super::learned::{Keep, Learned};
use super::live::{Launch, LaunchIds, Notice, Process, Processes, Span, Started, Usage};
use super::sequence::{Access, Prediction};
use crate::config::{Config, ModelKind};
use crate::types::{
    Action, Event, File, FileId, FileName, FileStamp, Invocation, LaunchId, LaunchKey, PageRange,
    Pid, ProgramId, Rank, Timestamp, Uid,
};

/// Guesses remembered per process, so that the same ones are not made after every open.
const MAX_GUESSED: usize = 512;
/// People, by the custom of login.defs.
const LOGIN_USERS: std::ops::RangeInclusive<u32> = 1000..=60_000;

pub struct Predictor {
    learned: Learned,
    live: Processes,
    notices: Vec<Notice>,
    next_launch: LaunchId,
    now: Timestamp,
}

impl Predictor {
    pub fn new(config: &Config) -> Self {
        Self {
            learned: Learned::new(config),
            live: Processes::default(),
            notices: Vec::new(),
            next_launch: LaunchId(0),
            now: Timestamp::default(),
        }
    }

    pub fn learned(&self) -> &Learned {
        &self.learned
    }

    pub fn learned_mut(&mut self) -> &mut Learned {
        &mut self.learned
    }

    /// Learns from one event. The caller takes the notices that follow from it, and calls
    /// [`Self::advance`] between batches of events.
    pub fn observe(&mut self, event: &Event) {
        self.now = self.now.max(event.time);
        match &event.action {
            Action::Fork { parent } => self.fork(event, *parent),
            Action::Found { executable } => self.found(event, executable),
            Action::Exec { executable, invocation } => self.exec(event, executable, *invocation),
            Action::Open(file) => {
                let id = self.learned.note_file(file, event.user, false);
                self.open(event, id, file, false);
            }
            Action::Create(file) => self.record(event, |usage| usage.create(*file)),
            Action::Lookup(name) => self.lookup(event, name),
            Action::Touch { file, pages } => self.touch(event, *file, *pages),
            Action::Miss { file, pages } => self.record(event, |usage| usage.miss(*file, *pages)),
            Action::MapUnseen(file) => self.record(event, |usage| usage.map_unseen(*file)),
            Action::Exit => self.exit(event.pid),
        }
        while let Some(launch) = self.live.pop_deserted() {
            self.end_launch(launch);
        }
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// When [`Self::advance`] next has a launch to end.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.live.launches().map(|launch| launch.deadline(&self.learned.config().learn)).min()
    }

    /// Ends the launches that have settled by `now`, and holds every table to its limit.
    pub fn advance(&mut self, now: Timestamp) {
        self.now = self.now.max(now);
        let limits = &self.learned.config().learn;
        let settled = self.live.launches().filter(|launch| launch.deadline(limits) <= now);
        for id in settled.map(|launch| launch.started.launch).collect::<Vec<_>>() {
            self.end_launch(id);
        }
        for pid in self.live.excess_processes() {
            self.exit(pid);
        }
        while let Some(launch) = self.live.pop_deserted().or_else(|| self.live.excess_launch()) {
            self.end_launch(launch);
        }
        self.learned.enforce_limits(&|| self.live.programs().collect());
    }

    /// What the sequence model expects after the latest open of `pid`, at most once per open.
    pub fn guess(&mut self, pid: Pid, reach: usize) -> Vec<Prediction> {
        let mut predictions = Vec::new();
        let latest = self.live.process_mut(pid).and_then(|process| process.unguessed.take());
        let Some(access) = latest else { return predictions };
        let launches = self.live.launches_of(pid, access.user);
        let is_foreseen = |file| {
            let mut launches = launches.iter().filter_map(|&id| self.live.launch(id));
            launches.any(|launch| launch.is_relied_on && launch.foresees(file))
        };
        if !is_foreseen(access.file) {
            self.learned.model().predict(&access, reach, &mut predictions);
            let files = self.learned.files();
            predictions.retain(|guess| files.contains(guess.file) && !is_foreseen(guess.file));
        }
        predictions
    }

    /// [`Self::guess`] as page ranges, less what has lately been guessed for the same process,
    /// with the user that it runs as.
    pub fn guess_pages(&mut self, pid: Pid, reach: usize) -> Option<(Uid, Forecast)> {
        let mut predictions = self.guess(pid, reach);
        let process = self.live.process_mut(pid)?;
        if process.guessed.len() > MAX_GUESSED {
            process.guessed.clear();
        }
        let floor = self.learned.config().prefetch.min_chance;
        predictions.retain(|guess| guess.chance > floor && process.guessed.insert(guess.file));
        let forecast = self.learned.pages_of(process.program, &predictions);
        (!forecast.items().is_empty()).then_some((process.user, forecast))
    }

    /// Treats all that happens from now on as one launch, named `[boot]`.
    pub fn begin_boot(&mut self, now: Timestamp) {
        let program =
            ProgramId(self.learned.note_name(&FileName::host(b"[boot]"), Uid::ROOT, true));
        let key = LaunchKey { program, invocation: Invocation::default(), user: Uid::ROOT };
        self.begin_launch(key, Span::Boot, Pid(1), now);
    }

    /// Says that the whole forecast of `launch` is being read and has room to stay cached.
    pub fn rely_on(&mut self, launch: LaunchId) {
        if let Some(launch) = self.live.launch_mut(launch) {
            launch.is_relied_on = true;
        }
    }

    /// Says that `launch` is warm. Returns whether there is nothing to learn from tracing it.
    pub fn stop_tracing(&mut self, id: LaunchId) -> bool {
        let is_needless = self.live.launch(id).is_some_and(|launch| {
            launch.may_go_untraced && !self.live.enclosing(launch).any(|outer| outer.is_traced)
        });
        if let Some(launch) = self.live.launch_mut(id) {
            launch.is_traced &= !is_needless;
        }
        is_needless
    }

    pub fn progress(&self, launch: LaunchId) -> Option<Rank> {
        self.live.launch(launch).map(|launch| launch.usage.progress())
    }

    /// Learns from the launches in progress as they stand.
    pub fn end_all_launches(&mut self) {
        self.launch_ids().into_iter().for_each(|id| self.end_launch(id));
    }

    /// Forgets the profiles `keys`, and all that fails `keep`.
    pub fn forget(&mut self, keys: &[LaunchKey], keep: &Keep) {
        let revision = self.learned.revision();
        self.learned.forget(keys, keep, &self.live.programs().collect::<Vec<_>>());
        if self.learned.revision() == revision {
            return;
        }
        // What the launches in progress have used would bring back what was just forgotten.
        for id in self.launch_ids() {
            let ended = self.live.end(id).map(|launch| launch.into_ended(Vec::new()));
            self.notices.extend(ended.map(Notice::Ended));
        }
    }

    /// The innermost first.
    fn launch_ids(&self) -> Vec<LaunchId> {
        self.live.launches().rev().map(|launch| launch.started.launch).collect()
    }

    fn found(&mut self, event: &Event, executable: &FileName) {
        let program = ProgramId(self.learned.note_name(executable, event.user, true));
        if self.live.process(event.pid).is_none_or(|known| known.program != program) {
            let process = Process::new(event, program, Invocation::default(), LaunchIds::new());
            self.live.insert(event.pid, process);
        }
    }

    fn fork(&mut self, event: &Event, parent: Pid) {
        // The pid may be a reused one whose exit was lost.
        self.exit(event.pid);
        if let Some(known) = self.live.process(parent) {
            let child =
                Process::new(event, known.program, known.invocation, known.launches.clone());
            self.live.insert(event.pid, child);
            self.learned.model().fork(parent, event.pid);
        }
    }

    fn exit(&mut self, pid: Pid) {
        self.live.remove(pid);
        self.learned.model().exit(pid);
    }

    fn exec(&mut self, event: &Event, executable: &File, invocation: Invocation) {
        let file = self.learned.note_file(executable, event.user, true);
        let key = LaunchKey { program: ProgramId(file), invocation, user: event.user };
        self.notice_login(event, key);
        let process = self.live.process(event.pid);
        let mut launches = process.map(|process| process.launches.clone()).unwrap_or_default();
        launches.push(self.begin_launch(key, Span::Program, event.pid, event.time));
        self.live.insert(event.pid, Process::new(event, key.program, invocation, launches));
        self.open(event, file, executable, true);
    }

    fn open(&mut self, event: &Event, id: FileId, file: &File, is_exec: bool) {
        self.each_launch(event, |launch, notices| {
            if launch.open(id, file.stamp) {
                notices.push(Notice::Diverged(launch.started.launch));
            }
        });
        let Some(process) = self.live.process_mut(event.pid) else { return };
        let Process { program, invocation, .. } = *process;
        let access =
            Access { pid: event.pid, user: event.user, program, invocation, file: id, is_exec };
        process.last_seen = event.time;
        process.unguessed = Some(access);
        // Once used, a guess may be made again: the file can be cold by the next time round.
        process.guessed.remove(&id);
        self.learned.note_access(&access, file.size);
    }

    fn lookup(&mut self, event: &Event, name: &FileName) {
        if !self.live.launches_of(event.pid, event.user).is_empty() {
            let id = self.learned.note_name(name, event.user, false);
            self.record(event, |usage| {
                usage.open(id, Kind::Lookup, FileStamp::default());
            });
        }
    }

    fn touch(&mut self, event: &Event, file: FileId, pages: PageRange) {
        let Some(known) = self.learned.files().get(file) else { return };
        let stamp = known.stamp;
        let pages = pages.intersect(PageRange::whole(known.size));
        if let Some(process) = self.live.process(event.pid) {
            self.learned.note_touch(process.program, file, pages);
        }
        self.record(event, |usage| {
            // A descriptor or a mapping can be inherited.
            usage.open(file, Kind::File, stamp);
            usage.touch(file, pages);
        });
    }

    /// A person's first process begins a launch named `[login]`. A desktop, an ssh command and a
    /// cron job differ in that process, and so have a profile each.
    fn notice_login(&mut self, event: &Event, first: LaunchKey) {
        let anticipate = &self.learned.config().anticipate;
        let is_first =
            LOGIN_USERS.contains(&event.user.0) && !self.live.has_processes_of(event.user);
        if anticipate.enabled && anticipate.login && is_first {
            let name = FileName::host(b"[login]");
            let program = ProgramId(self.learned.note_name(&name, event.user, true));
            let invocation = Invocation { subject: first.program.0.0 as u16, ..first.invocation };
            let key = LaunchKey { program, invocation, user: event.user };
            self.begin_launch(key, Span::Login, event.pid, event.time);
        }
    }

    fn begin_launch(&mut self, key: LaunchKey, span: Span, pid: Pid, time: Timestamp) -> LaunchId {
        let launch = self.next_launch;
        self.next_launch.0 += 1;
        // The papers' models are run as published, without profiles.
        let uses_profiles = self.learned.config().model.kind == ModelKind::Auto;
        let own = uses_profiles.then(|| self.learned.forecast(key)).flatten();
        let may_borrow = uses_profiles && own.is_none() && span == Span::Program;
        let borrowed = may_borrow.then(|| self.learned.borrow(key)).flatten();
        let started = Started {
            launch,
            key,
            span,
            pid,
            time,
            is_borrowed: borrowed.is_some(),
            forecast: own.or(borrowed),
            enclosing: self.live.launches_of(pid, key.user).into_vec(),
        };
        self.live.begin(Launch::new(started.clone(), self.learned.may_skip_tracing(key)));
        self.notices.push(Notice::Started(started));
        launch
    }

    fn record(&mut self, event: &Event, note: impl Fn(&mut Usage)) {
        self.each_launch(event, |launch, _| note(&mut launch.usage));
    }

    fn each_launch(&mut self, event: &Event, note: impl Fn(&mut Launch, &mut Vec<Notice>)) {
        for id in self.live.launches_of(event.pid, event.user) {
            let Some(launch) = self.live.launch_mut(id) else { continue };
            if launch.deadline(&self.learned.config().learn) < event.time {
                self.end_launch(id);
                continue;
            }
            let before = launch.usage.progress();
            note(launch, &mut self.notices);
            if launch.usage.progress() > before {
                launch.last_news = event.time;
            }
        }
    }

    fn end_launch(&mut self, id: LaunchId) {
        let Some(launch) = self.live.end(id) else { return };
        let is_program = |launch: &Launch| launch.started.span == Span::Program;
        let is_outermost = is_program(&launch) && !self.live.enclosing(&launch).any(is_program);
        let unseen = self.unseen_files(&launch);
        self.learned.note_launch(&launch, is_outermost, self.now);
        self.notices.push(Notice::Ended(launch.into_ended(unseen)));
    }

    /// The mapped files whose pages the profile does not know yet.
    fn unseen_files(&self, launch: &Launch) -> Vec<FileName> {
        let profile = self.learned.profiles().get(launch.started.key);
        let unseen = launch.usage.iter().filter(|&(file, usage)| {
            let known = || profile.and_then(|profile| profile.entry(file));
            launch.is_traced
                && usage.is_unseen
                && known().is_none_or(|old| old.stamp != usage.stamp)
        });
        unseen.filter_map(|(file, _)| self.learned.name(file).cloned()).collect()
    }
}
