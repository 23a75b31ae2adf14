//! Takes each event to the launches in progress, and each launch that ends to what is learned.

use std::sync::Arc;

use super::choice::Choice;
use super::forecast::Limit;
use super::learned::{Keep, Known, Learned};
use super::live::{Launch, Notice, Origin, Process, Processes, Span, Started, Usage};
use super::sequence::{Access, Prediction};
use crate::config::Config;
use crate::types::{
    Action, Bytes, Event, File, FileId, FileName, Invocation, LaunchId, LaunchKey, Move, PageRange,
    Pid, ProgramId, Sandbox, Timestamp, Uid,
};

pub struct Predictor {
    learned: Learned,
    live: Processes,
    notices: Vec<Notice>,
    next_launch: LaunchId,
    /// The sandbox that the next exec takes place in, if that is a change.
    entering: Option<Option<Arc<Sandbox>>>,
    /// Every launch is traced from its exec. If not, the caller decides for each.
    has_full_stream: bool,
    now: Timestamp,
}

impl Predictor {
    pub fn new(config: &Config) -> Self {
        Self {
            learned: Learned::new(config),
            live: Processes::default(),
            notices: Vec::new(),
            next_launch: LaunchId(0),
            entering: None,
            has_full_stream: true,
            now: Timestamp::default(),
        }
    }

    pub fn learned(&self) -> &Learned {
        &self.learned
    }

    pub fn learned_mut(&mut self) -> &mut Learned {
        &mut self.learned
    }

    pub fn live(&self) -> &Processes {
        &self.live
    }

    pub fn launch_mut(&mut self, id: LaunchId) -> Option<&mut Launch> {
        self.live.launch_mut(id)
    }

    /// A job has found that symlinks which the launch `id` goes through lead elsewhere now.
    pub fn note_moves(&mut self, id: LaunchId, moves: &[Move]) {
        if self.live.launch_mut(id).is_some_and(|launch| launch.follow(moves)) {
            self.notices.push(Notice::Moved(id));
        }
    }

    /// A job has found that a file of the launch `id`, of the command `key`, has changed.
    pub fn note_change(&mut self, id: LaunchId, key: LaunchKey) {
        self.learned.trace_again(key);
        self.notices.push(Notice::Changed(id));
    }

    /// Whether the launch begins a container that root has mounted, and has no profile in that image.
    pub fn is_first_start_of_an_image(&self, id: LaunchId) -> bool {
        self.live.launch(id).is_some_and(|launch| {
            let Started { sandbox, key, .. } = &launch.started;
            sandbox.as_ref().is_some_and(|it| !it.trusted_layers().is_empty())
                && self.learned.profiles().get(*key).is_none()
                && self.live.enclosing(launch).all(|outer| outer.started.sandbox != *sandbox)
        })
    }

    pub fn set_full_stream(&mut self, is_full: bool) {
        self.has_full_stream = is_full;
    }

    /// Learns from one event. The caller takes the notices that follow from it, and calls
    /// [`Self::advance`] between batches of events.
    pub fn observe(&mut self, event: &Event) {
        self.now = self.now.max(event.time);
        match &event.action {
            Action::Fork { parent } => self.fork(event, *parent),
            Action::Found { executable } => self.found(event, executable),
            Action::Enter(sandbox) => self.entering = Some(sandbox.clone()),
            Action::Exec { executable, invocation } => self.exec(event, executable, *invocation),
            Action::Open(file) => {
                let id = self.learned.note_file(file, event.user, false);
                self.open(event, id, file, false);
            }
            Action::Create(file) => self.record(event, |usage| usage.leave_out(*file)),
            Action::Lookup(name) => self.lookup(event, name),
            Action::Link { name, target } => self.link(event, name, *target),
            &Action::Touch { file, pages } => {
                self.live.process_mut(event.pid).into_iter().for_each(|it| it.traced_miss = None);
                self.use_pages(event, file, pages, true, |launch, pages| {
                    launch.note_touch(file, pages, event.time);
                    None
                })
            }
            Action::MapFolio { file, pages } => {
                self.record(event, |usage| usage.map_folio(*file, *pages));
            }
            Action::MetadataMiss { device, pages } => self.each_launch(event, |launch| {
                launch.timing.note_miss(event.time);
                launch.usage.miss_metadata(*device, *pages);
                None
            }),
            // A program may kill its own helpers as it ends.
            Action::Killed => self.each_launch(event, |launch| {
                if launch.started.pid == event.pid {
                    launch.note_kill();
                }
                None
            }),
            &Action::Miss { file, pages, is_traced, .. } => {
                self.miss(event, file, pages, is_traced)
            }
            Action::MapUnseen(file) => self.record(event, |usage| usage.map_unseen(*file)),
            Action::Exit => self.exit(event.pid),
        }
        while let Some(launch) = self.live.pop_finished() {
            self.end_launch(launch);
        }
    }

    /// The process has used these pages, although no event has said so.
    pub fn note_use(&mut self, event: &Event, file: FileId, pages: PageRange) {
        self.use_pages(event, file, pages, true, |launch, pages| {
            launch.usage.touch(file, pages);
            None
        });
    }

    /// Takes `file` out of every launch of the process if it is a database's, since a plan would ask
    /// for single pages of it in vain.
    pub fn leave_out_database(&mut self, event: &Event, file: FileId) {
        let command = self.live.process(event.pid).map(Process::command);
        let data = command.and_then(|it| self.learned.services().data_file(it, file));
        if self.learned.config().services.working_sets && data.is_some_and(|it| it.has_writers) {
            self.record(event, |usage| usage.leave_out(file));
        }
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// When [`Self::advance`] next has a launch to end.
    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.live.launches().map(|launch| launch.deadline(&self.learned.config().learn)).min()
    }

    /// Ends the launches that have gone quiet by `now`, and holds every table to its limit.
    pub fn advance(&mut self, now: Timestamp) {
        self.now = self.now.max(now);
        let limits = &self.learned.config().learn;
        let due = self.live.launches().filter(|launch| launch.deadline(limits) <= now);
        for id in due.map(Launch::id).collect::<Vec<_>>() {
            self.time_out(id, now);
        }
        for pid in self.live.excess_processes() {
            self.exit(pid);
        }
        while let Some(launch) = self.live.pop_finished() {
            self.end_launch(launch);
        }
        while let Some(launch) = self.live.excess_launch().and_then(|id| self.live.launch_mut(id)) {
            launch.usage.note_limit(Limit::Crowding);
            let id = launch.id();
            self.end_launch(id);
        }
        self.learned.enforce_limits(&|| self.live.programs().collect());
    }

    pub fn drop_transient_names(&mut self) {
        self.learned.drop_transient_names(&|| self.live.programs().collect());
    }

    /// The next `reach` files of `pid` that no forecast holds, at most once for each open.
    pub fn guess_files(&mut self, pid: Pid, reach: usize) -> Vec<Prediction> {
        let mut predictions = Vec::new();
        let latest = self.live.process_mut(pid).and_then(|process| process.unguessed.take());
        let Some(access) = latest else { return predictions };
        let is_foreseen = |file| {
            let mut launches = self.live.launches_with(pid, access.user);
            launches.any(|it| it.is_relied_on && !it.has_diverged() && it.foresees(file))
        };
        if !is_foreseen(access.file) {
            self.learned.model().predict(&access, reach, &mut predictions);
            let files = self.learned.files();
            predictions.retain(|guess| files.contains(guess.file) && !is_foreseen(guess.file));
        }
        predictions
    }

    /// Treats all that happens from now on as one launch, named `[boot]`.
    pub fn begin_boot(&mut self, now: Timestamp) {
        let boot = session(b"[boot]");
        let program = ProgramId(self.learned.note_name(&boot.name, Uid::ROOT, true));
        let key = LaunchKey { program, invocation: Invocation::default(), user: Uid::ROOT };
        self.begin_launch(key, &boot, Span::Boot, None, Pid(1), now);
    }

    /// Learns from the launches in progress as they stand.
    pub fn end_all_launches(&mut self) {
        for id in self.launch_ids() {
            self.live.launch_mut(id).into_iter().for_each(Launch::note_kill);
            self.end_launch(id);
        }
    }

    /// Says that some events of the launches in progress were lost.
    pub fn note_dropped_events(&mut self) {
        for id in self.launch_ids() {
            let Some(launch) = self.live.launch_mut(id) else { continue };
            launch.usage.note_limit(Limit::DroppedEvents);
        }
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
        self.live.launches().rev().map(Launch::id).collect()
    }

    fn found(&mut self, event: &Event, executable: &FileName) {
        let program = ProgramId(self.learned.note_name(executable, event.user, true));
        if self.live.process(event.pid).is_none_or(|known| known.program != program) {
            let origin = Origin::after_exec(None, event.user, executable);
            let process = Process::new(event, program, Invocation::default(), origin);
            self.live.insert(event.pid, process);
        }
    }

    fn fork(&mut self, event: &Event, parent: Pid) {
        // The pid may be a reused one whose exit was lost.
        self.exit(event.pid);
        if let Some(known) = self.live.process(parent) {
            let child = Process::new(event, known.program, known.invocation, known.origin);
            let (launches, sandbox) = (known.launches.clone(), known.sandbox.clone());
            self.live.insert(event.pid, Process { launches, sandbox, ..child });
            self.learned.model().fork(parent, event.pid);
        }
    }

    fn exit(&mut self, pid: Pid) {
        self.live.remove(pid);
        self.learned.model().exit(pid);
    }

    fn exec(&mut self, event: &Event, executable: &File, invocation: Invocation) {
        let file = self.learned.note_executable(executable, event.user);
        let inherited = self.live.process(event.pid).and_then(|process| process.sandbox.clone());
        let sandbox = match self.entering.take() {
            Some(entered) => {
                // A runtime starts many images, and can reach the files of none.
                if entered.as_ref().is_some_and(|sandbox| sandbox.is_closed()) {
                    self.live.remove(event.pid);
                }
                entered
            }
            None => inherited,
        };
        let image = sandbox.as_ref().and_then(|sandbox| sandbox.image).unwrap_or(0);
        let invocation = Invocation { directory: invocation.directory ^ image, ..invocation };
        let key = LaunchKey { program: ProgramId(file), invocation, user: event.user };
        let before = self.live.process(event.pid).map(|process| process.origin);
        let origin = Origin::after_exec(before, event.user, &executable.name);
        if sandbox.is_none() && origin.person().is_some_and(|it| !self.live.is_logged_in(it)) {
            self.notice_login(event, key);
        }
        let process = self.live.process(event.pid);
        let mut launches = process.map(|process| process.launches.clone()).unwrap_or_default();
        let &Event { pid, time, .. } = event;
        launches.push(self.begin_launch(
            key,
            executable,
            Span::Program,
            sandbox.clone(),
            pid,
            time,
        ));
        let process = Process::new(event, key.program, invocation, origin);
        self.live.insert(event.pid, Process { launches, sandbox, ..process });
        self.open(event, file, executable, true);
    }

    fn open(&mut self, event: &Event, id: FileId, file: &File, is_exec: bool) {
        self.leave_out_database(event, id);
        self.each_launch(event, |launch| launch.note_open(id, file, is_exec));
        // An exec whose opens go unseen would teach the sequence model that there are none.
        if is_exec && !self.has_full_stream && !self.is_in_a_traced_launch(event) {
            return;
        }
        let Some(process) = self.live.process_mut(event.pid) else { return };
        let Process { program, invocation, .. } = *process;
        let access =
            Access { pid: event.pid, user: event.user, program, invocation, file: id, is_exec };
        process.last_seen = event.time;
        process.unguessed = Some(access);
        self.learned.note_access(&access, file.size);
    }

    fn is_in_a_traced_launch(&self, event: &Event) -> bool {
        self.live.launches_with(event.pid, event.user).any(Launch::is_traced)
    }

    fn lookup(&mut self, event: &Event, name: &FileName) {
        let is_directory = name.bytes.ends_with(b"/");
        let by_name = |usage: &Usage| is_directory || usage.keeps_names();
        let wants = |is_by_name: bool| {
            let mut launches = self.live.launches_with(event.pid, event.user);
            launches.any(|launch| by_name(&launch.usage) == is_by_name)
        };
        let [wants_name, wants_directory] = [true, false].map(wants);
        let id =
            if wants_name { self.learned.note_name(name, event.user, false) } else { name.id() };
        let directory =
            wants_directory.then(|| self.learned.note_name(&name.directory(), event.user, false));
        self.record(event, |usage| match directory {
            _ if by_name(usage) => usage.look_up(id),
            Some(directory) => usage.look_up_in(directory, id),
            None => {}
        });
    }

    fn link(&mut self, event: &Event, name: &FileName, target: FileId) {
        if !self.live.launches_of(event.pid, event.user).is_empty() {
            let id = self.learned.note_name(name, event.user, false);
            self.record(event, |usage| usage.link(id, target));
        }
    }

    /// Unless the process `is_traced`, no other event says what it uses.
    fn miss(&mut self, event: &Event, id: FileId, pages: PageRange, is_traced: bool) {
        let Some(Known { name, size, stamp, .. }) = self.learned.files().get(id).cloned() else {
            return;
        };
        let latest = is_traced.then_some((id, pages));
        let process = self.live.process_mut(event.pid);
        let earlier = process.and_then(|it| std::mem::replace(&mut it.traced_miss, latest));
        // A read is reported as it returns, so the one during which tracing ended was not.
        if let Some((file, pages)) = earlier.filter(|_| !is_traced) {
            self.note_use(event, file, pages);
        }
        let file = File { name, size, stamp };
        self.use_pages(event, id, pages, !is_traced, |launch, pages| {
            if !is_traced {
                launch.usage.touch(id, pages);
            }
            launch.timing.note_miss(event.time);
            launch.note_miss(&file, pages)
        });
    }

    /// Gives `note` each launch of the process, with the part of `pages` that exists. `is_use` says
    /// whether the process is taken to have used all of them.
    fn use_pages(
        &mut self,
        event: &Event,
        file: FileId,
        pages: PageRange,
        is_use: bool,
        note: impl Fn(&mut Launch, PageRange) -> Option<Notice>,
    ) {
        let Some(&Known { size, stamp, .. }) = self.learned.files().get(file) else { return };
        let pages = pages.intersect(PageRange::whole(size));
        if let Some(process) = self.live.process(event.pid).filter(|_| is_use) {
            self.learned.note_touch(process.program, file, pages);
        }
        self.each_launch(event, |launch| {
            // A descriptor or a mapping can be inherited.
            launch.usage.open(file, size, stamp);
            note(launch, pages)
        });
    }

    /// A person's first process begins a launch named `[login]`. A desktop, an ssh command and a
    /// cron job differ in that process, and so have a profile each.
    fn notice_login(&mut self, event: &Event, first: LaunchKey) {
        let anticipate = &self.learned.config().anticipate;
        if anticipate.enabled && anticipate.login {
            let login = session(b"[login]");
            let program = ProgramId(self.learned.note_name(&login.name, event.user, true));
            let invocation = Invocation { subject: first.program.0.0 as u16, ..first.invocation };
            let key = LaunchKey { program, invocation, user: event.user };
            self.begin_launch(key, &login, Span::Login, None, event.pid, event.time);
        }
    }

    fn begin_launch(
        &mut self,
        key: LaunchKey,
        program: &File,
        span: Span,
        sandbox: Option<Arc<Sandbox>>,
        pid: Pid,
        time: Timestamp,
    ) -> LaunchId {
        let launch = self.next_launch;
        self.next_launch.0 += 1;
        let known_moves =
            self.live.launches_with(pid, key.user).flat_map(|it| it.started.moves.clone());
        let Choice { forecast, provenance, predecessor, moves } =
            Choice::new(&mut self.learned, (key, program), span, sandbox.as_deref(), known_moves);
        let has_come_back = self.learned.note_sighting(key);
        let started = Started {
            launch,
            key,
            program: program.name.clone(),
            has_come_back,
            is_worth_tracing: self.learned.is_worth_tracing(key, has_come_back),
            span,
            pid,
            time,
            provenance,
            forecast,
            predecessor,
            moves,
            sandbox,
            enclosing: self.live.launches_of(pid, key.user).into_vec(),
        };
        let max_files = self.learned.max_files_of(key);
        self.live.begin(Launch::new(started.clone(), max_files, self.has_full_stream));
        self.notices.push(Notice::Started(started));
        launch
    }

    fn record(&mut self, event: &Event, note: impl Fn(&mut Usage)) {
        self.each_launch(event, |launch| {
            note(&mut launch.usage);
            None
        });
    }

    fn each_launch(&mut self, event: &Event, note: impl Fn(&mut Launch) -> Option<Notice>) {
        for id in self.live.launches_of(event.pid, event.user) {
            let limits = &self.learned.config().learn;
            if self.live.launch(id).is_some_and(|launch| launch.deadline(limits) < event.time) {
                self.time_out(id, event.time);
            }
            let Some(launch) = self.live.launch_mut(id) else { continue };
            let before = launch.usage.progress();
            self.notices.extend(note(launch));
            launch.note_event(before, event.time);
        }
    }

    /// A launch that has reached its deadline is taken to wait, or ends.
    fn time_out(&mut self, id: LaunchId, now: Timestamp) {
        let Some(launch) = self.live.launch_mut(id) else { return };
        let limits = &self.learned.config().learn;
        if !launch.begin_to_wait(limits) || launch.deadline(limits) <= now {
            return self.end_launch(id);
        }
        if self.learned.profiles().get(launch.started.key).is_none() {
            self.learned.note_first_part(launch);
            launch.is_learned_in_part = true;
        }
    }

    fn end_launch(&mut self, id: LaunchId) {
        let Some(launch) = self.live.end(id) else { return };
        let is_program = |launch: &Launch| launch.started.span == Span::Program;
        let is_outermost = is_program(&launch) && !self.live.enclosing(&launch).any(is_program);
        let unseen = self.learned.unseen_files(&launch);
        self.learned.note_launch(&launch, is_outermost, self.now);
        self.notices.push(Notice::Ended(launch.into_ended(unseen)));
    }
}

/// What a boot or a login has in place of an executable.
fn session(name: &[u8]) -> File {
    File { name: FileName::host(name), size: Bytes::ZERO, stamp: Default::default() }
}
