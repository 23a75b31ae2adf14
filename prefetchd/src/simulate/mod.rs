//! Replays a trace through the daemon's predict and plan code, against a modelled cache and disk.
//!
//! The trace streams through in batches. Each batch goes to every run, which is one model with
//! one cache, so a whole sweep reads the trace once.

mod adviser;
mod cache;
mod disk;
pub mod html;
mod plain_lru;
mod plot;
pub mod report;
mod run;
pub mod sweep;
#[cfg(test)]
mod tests;

use foldhash::HashMap;

use self::adviser::Step;
pub use self::cache::Capacity;
use self::cache::{Cache, Entry};
pub use self::disk::{Device, Timing};
use self::plain_lru::PlainLru;
use self::report::Report;
use self::run::Run;
use crate::config::Config;
use crate::predict::sequence::Access;
use crate::types::{Action, Event, File, FileId, Invocation, Pid, ProgramId};

/// Long enough that reading the clock around a batch costs nothing.
const BATCH_EVENTS: usize = 2048;

/// Every file so far, as it was last opened.
type Files = HashMap<FileId, File>;

pub struct Simulation {
    runs: Vec<Run>,
    /// A plain LRU in front, whose hits the runs never see.
    client: Option<Cache>,
    plain_lru: PlainLru,
    files: Files,
    programs: HashMap<Pid, (ProgramId, Invocation)>,
    batch: Vec<Step>,
    events: u64,
}

impl Simulation {
    pub fn new(
        configs: &[Config],
        caches: &[Capacity],
        client: Option<Capacity>,
        timing: Option<Timing>,
    ) -> Self {
        let runs = configs
            .iter()
            .flat_map(|config| caches.iter().map(move |&cache| Run::new(config, cache, timing)));
        Self {
            runs: runs.collect(),
            client: client.map(Cache::new),
            plain_lru: PlainLru::default(),
            files: Files::default(),
            programs: HashMap::default(),
            batch: Vec::new(),
            events: 0,
        }
    }

    pub fn feed(&mut self, mut event: Event) {
        let opened = match &event.action {
            Action::Open(file) => Some((file, false)),
            Action::Exec { executable, invocation } => {
                self.programs.insert(event.pid, (ProgramId(executable.name.id()), *invocation));
                Some((executable, true))
            }
            Action::Found { executable } => {
                self.programs
                    .insert(event.pid, (ProgramId(executable.id()), Invocation::default()));
                None
            }
            Action::Fork { parent } => {
                let inherited = self.programs.get(parent).copied();
                self.programs.extend(inherited.map(|program| (event.pid, program)));
                None
            }
            Action::Exit => {
                self.programs.remove(&event.pid);
                None
            }
            Action::Create(_) => None,
            // The cache holds whole files.
            Action::Lookup(_)
            | Action::Touch { .. }
            | Action::Miss { .. }
            | Action::MapUnseen(_) => return,
        };
        let mut access = None;
        if let Some((file, is_exec)) = opened {
            match (self.admit(&event, file, is_exec), is_exec) {
                (None, false) => return,
                (None, true) => event.action = Action::Found { executable: file.name.clone() },
                (admitted, _) => access = admitted,
            }
        }
        self.batch.push(Step { event, access });
        if self.batch.len() == BATCH_EVENTS {
            self.run_batch();
        }
    }

    /// Counts an open or exec, unless the client's cache absorbs it.
    fn admit(&mut self, event: &Event, opened: &File, is_exec: bool) -> Option<Access> {
        let (file, &(program, invocation)) = (opened.name.id(), self.programs.get(&event.pid)?);
        if let Some(client) = &mut self.client {
            let is_hit = client.peek(file).is_some();
            client.put_in_front(file, Entry::used(opened.size));
            if is_hit {
                return None;
            }
        }
        self.events += 1;
        self.plain_lru.access(file, opened.size);
        self.files.insert(file, opened.clone());
        Some(Access { pid: event.pid, user: event.user, program, invocation, file, is_exec })
    }

    fn run_batch(&mut self) {
        self.runs.iter_mut().for_each(|run| run.replay(&self.batch, &self.files));
        self.batch.clear();
    }

    /// There is no report on a trace without events.
    pub fn finish(mut self) -> Option<Report> {
        self.run_batch();
        let (events, files) = (self.events, self.files.len() as u64);
        let results = self.runs.into_iter().map(|run| run.finish(&self.plain_lru, &self.files));
        (events > 0).then(|| Report::new(events, files, results.collect()))
    }
}
