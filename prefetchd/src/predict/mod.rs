//! Learns what follows what. No I/O and no clock: events go in, forecasts come out.
//!
//! Three models work at three distances. A profile says at exec what the whole launch will
//! use. A sequence model from [`models`] guesses what follows an open that no profile foresaw.
//! The habits say which launch comes next.

mod catalog;
mod exchange;
mod fairness;
mod footprints;
mod forecast;
mod habits;
mod history;
mod launch;
mod launches;
mod library;
mod limits;
pub mod models;
mod profile;
mod recording;
mod runs;
mod sampler;
mod search;
mod snapshot;
#[cfg(test)]
mod tests;
mod tree;

use std::sync::Arc;

use self::catalog::Catalog;
pub use self::exchange::Document;
use self::footprints::{Footprints, SMALL_FILE};
pub use self::forecast::{Forecast, Item, Kind, Layout, Need, Rank, VolumeLayout};
use self::habits::Habits;
pub use self::habits::{Expectation, Reason};
pub use self::launch::{Ended, LaunchId, Notice, Span, Started};
use self::library::Library;
pub use self::limits::Keep;
use self::models::{Access, Model};
pub use self::profile::LaunchKey;
pub use self::recording::Recording;
pub use self::snapshot::Snapshot;
use self::tree::{Process, Tree};
use crate::config::Config;
use crate::event::{Action, Event, File};
use crate::types::{
    FileId, FileName, FileStamp, Invocation, PageRange, Pid, ProgramId, Timestamp, Uid,
};

/// Guesses remembered per process, so that the same ones are not made after every open.
const MAX_GUESSED: usize = 512;

pub struct Predictor {
    config: Config,
    catalog: Catalog,
    library: Library,
    footprints: Footprints,
    habits: Habits,
    model: Box<dyn Model>,
    tree: Tree,
    notices: Vec<Notice>,
    next_launch: LaunchId,
    now: Timestamp,
    /// Counts changes to what is worth saving.
    revision: u64,
}

impl Predictor {
    pub fn new(config: &Config) -> Self {
        Self {
            config: config.clone(),
            catalog: Catalog::default(),
            library: Library::default(),
            footprints: Footprints::default(),
            habits: Habits::default(),
            model: models::build(&config.model),
            tree: Tree::default(),
            notices: Vec::new(),
            next_launch: LaunchId(0),
            now: Timestamp::default(),
            revision: 0,
        }
    }

    /// Takes new limits. The model stays as it was built.
    pub fn reconfigure(&mut self, config: &Config) {
        self.config = Config { model: self.config.model.clone(), ..config.clone() };
    }

    /// Learns from one event. The caller takes the notices that follow from it, and calls
    /// [`Self::advance`] between batches of events.
    pub fn observe(&mut self, event: &Event) {
        self.now = self.now.max(event.time);
        match &event.action {
            Action::Fork { parent } => self.fork(event, *parent),
            Action::Found { executable } => {
                let program = ProgramId(self.catalog.note_name(executable, event.user, true));
                if self.tree.process(event.pid).is_none_or(|known| known.program != program) {
                    self.enter(event, program, Invocation::default(), Default::default());
                }
            }
            Action::Exec { executable, invocation } => self.exec(event, executable, *invocation),
            Action::Open(file) => {
                let id = self.catalog.note_file(file, event.user, false);
                self.open(event, id, file, false);
            }
            Action::Create(file) => self.record(event, |recording| recording.create(*file)),
            Action::Lookup(name) => self.lookup(event, name),
            Action::Touch { file, pages } => self.touch(event, *file, *pages),
            Action::Miss { file, pages } => {
                self.record(event, |recording| recording.miss(*file, *pages))
            }
            Action::MapUnseen(file) => self.record(event, |recording| recording.map_unseen(*file)),
            Action::Exit => self.exit(event.pid),
        }
        while let Some(launch) = self.tree.pop_deserted() {
            self.end_launch(launch);
        }
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// What the sequence model expects after the latest open of `pid`, at most once per open.
    pub fn guess(&mut self, pid: Pid, reach: usize) -> Vec<models::Prediction> {
        let mut predictions = Vec::new();
        if let Some(access) =
            self.tree.process_mut(pid).and_then(|process| process.unguessed.take())
        {
            let launches = self.tree.launches_of(pid, access.user);
            let relied_on =
                || launches.iter().map(|id| &self.tree.launches[id]).filter(|l| l.is_relied_on);
            let is_foreseen = |file| relied_on().any(|launch| launch.foresees(file));
            if !is_foreseen(access.file) {
                self.model.predict(&access, reach, &mut predictions);
                predictions
                    .retain(|guess| self.catalog.contains(guess.file) && !is_foreseen(guess.file));
            }
        }
        predictions
    }

    /// [`Self::guess`] as page ranges, less what has lately been guessed for the same process,
    /// with the user that it runs as.
    pub fn guess_pages(&mut self, pid: Pid, reach: usize) -> Option<(Uid, Forecast)> {
        let mut predictions = self.guess(pid, reach);
        let process = self.tree.process_mut(pid)?;
        if process.guessed.len() > MAX_GUESSED {
            process.guessed.clear();
        }
        let floor = self.config.prefetch.min_chance;
        predictions.retain(|guess| guess.chance > floor && process.guessed.insert(guess.file));
        let items = predictions.iter().zip(0..).filter_map(|(guess, step)| {
            let (known, rank, chance) = (self.catalog.get(guess.file)?, Rank(step), guess.chance);
            let pages = self.footprints.pages(process.program, guess.file, known.size);
            let needs = pages.ranges().iter().map(|&pages| Need { pages, rank, chance }).collect();
            let (name, size) = (known.name.clone(), known.size);
            Some(Item { file: guess.file, name, size, kind: Kind::File, rank, chance, needs })
        });
        let forecast = Forecast::new(items.collect());
        (!forecast.items().is_empty()).then_some((process.user, forecast))
    }

    /// The forecast from the profile of `key`.
    pub fn forecast(&mut self, key: LaunchKey) -> Option<Arc<Forecast>> {
        self.library.forecast(key, &self.catalog)
    }

    /// The launches that may come next, in no order.
    pub fn expectations(&self) -> Vec<Expectation> {
        self.habits.expect(self.now, self.config.anticipate.half_life)
    }

    /// Every invocation that has a profile, with its count of launches.
    pub fn profiles(&self) -> impl Iterator<Item = (LaunchKey, u32)> {
        self.library.iter().map(|(key, profile)| (key, profile.launches))
    }

    pub fn name(&self, file: FileId) -> Option<&FileName> {
        self.catalog.get(file).map(|known| &known.name)
    }

    pub fn file_count(&self) -> usize {
        self.catalog.len()
    }

    pub fn program_count(&self) -> usize {
        self.library.programs()
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    fn enter(
        &mut self,
        event: &Event,
        program: ProgramId,
        invocation: Invocation,
        launches: tree::LaunchIds,
    ) {
        let process = Process {
            program,
            invocation,
            user: event.user,
            launches,
            last_seen: event.time,
            unguessed: None,
            guessed: Default::default(),
        };
        self.tree.insert(event.pid, process);
    }

    fn fork(&mut self, event: &Event, parent: Pid) {
        // The pid may be a reused one whose exit was lost.
        self.exit(event.pid);
        if let Some(known) = self.tree.process(parent) {
            self.enter(event, known.program, known.invocation, known.launches.clone());
            self.model.fork(parent, event.pid);
        }
    }

    fn exit(&mut self, pid: Pid) {
        self.tree.remove(pid);
        self.model.exit(pid);
    }

    fn exec(&mut self, event: &Event, executable: &File, invocation: Invocation) {
        let file = self.catalog.note_file(executable, event.user, true);
        let key = LaunchKey { program: ProgramId(file), invocation, user: event.user };
        self.notice_login(event, key);
        let mut launches =
            self.tree.process(event.pid).map(|p| p.launches.clone()).unwrap_or_default();
        launches.push(self.begin_launch(key, Span::Program, event.pid, event.time));
        self.enter(event, key.program, invocation, launches);
        self.open(event, file, executable, true);
    }

    fn open(&mut self, event: &Event, id: FileId, file: &File, is_exec: bool) {
        self.revision += 1;
        self.record_open(event, id, file.stamp);
        let Some(process) = self.tree.process_mut(event.pid) else { return };
        let (program, invocation) = (process.program, process.invocation);
        let access =
            Access { pid: event.pid, user: event.user, program, invocation, file: id, is_exec };
        process.last_seen = event.time;
        process.unguessed = Some(access);
        // Once used, a guess may be made again: the file can be cold by the next time round.
        process.guessed.remove(&id);
        self.model.observe(&access);
        if file.size > SMALL_FILE {
            self.footprints.open(program, id);
        }
    }

    fn lookup(&mut self, event: &Event, name: &FileName) {
        if !self.tree.launches_of(event.pid, event.user).is_empty() {
            let id = self.catalog.note_name(name, event.user, false);
            self.record(event, |recording| {
                recording.open(id, Kind::Lookup, FileStamp::default());
            });
        }
    }

    fn touch(&mut self, event: &Event, file: FileId, pages: PageRange) {
        let Some(known) = self.catalog.get(file) else { return };
        let (stamp, pages) = (known.stamp, pages.intersect(PageRange::whole(known.size)));
        if let Some(process) = self.tree.process(event.pid).filter(|_| known.size > SMALL_FILE) {
            self.footprints.touch(process.program, file, stamp, pages);
        }
        self.record(event, |recording| {
            // A descriptor or a mapping can be inherited.
            recording.open(file, Kind::File, stamp);
            recording.touch(file, pages);
        });
    }
}
