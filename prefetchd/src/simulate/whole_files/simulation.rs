//! Streams a trace through in batches. Each batch goes to every replay, which is one model with one
//! cache, so the trace is read once however many there are.

use foldhash::HashMap;

use super::adviser::TracedEvent;
use super::cache::{Cache, Capacity, Entry};
use super::comparison::Comparison;
use super::plain_lru::PlainLru;
use super::read_queue::Timing;
use super::replay::{Files, Replay};
use crate::config::Config;
use crate::predict::sequence::Access;
use crate::types::{Action, Event, File, Invocation, Pid, ProgramId};

/// Long enough that reading the clock around a batch costs nothing.
const BATCH_EVENTS: usize = 2048;

pub struct Simulation {
    replays: Vec<Replay>,
    /// A plain LRU in front, whose hits the replays never see.
    client: Option<Cache>,
    plain_lru: PlainLru,
    files: Files,
    programs: HashMap<Pid, (ProgramId, Invocation)>,
    batch: Vec<TracedEvent>,
    events: u64,
}

impl Simulation {
    pub fn new(
        configs: &[Config],
        caches: &[Capacity],
        client: Option<Capacity>,
        timing: Option<Timing>,
    ) -> Self {
        let replays = configs
            .iter()
            .flat_map(|config| caches.iter().map(move |&cache| Replay::new(config, cache, timing)));
        Self {
            replays: replays.collect(),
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
            _ => return,
        };
        let mut access = None;
        if let Some((file, is_exec)) = opened {
            match (self.admit(&event, file, is_exec), is_exec) {
                (None, false) => return,
                (None, true) => event.action = Action::Found { executable: file.name.clone() },
                (admitted, _) => access = admitted,
            }
        }
        self.batch.push(TracedEvent { event, access });
        if self.batch.len() == BATCH_EVENTS {
            self.replay_batch();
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

    fn replay_batch(&mut self) {
        self.replays.iter_mut().for_each(|replay| replay.feed(&self.batch, &self.files));
        self.batch.clear();
    }

    /// There is no comparison on a trace without events.
    pub fn finish(mut self) -> Option<Comparison> {
        self.replay_batch();
        let (events, files) = (self.events, self.files.len() as u64);
        let results =
            self.replays.into_iter().map(|replay| replay.finish(&self.plain_lru, &self.files));
        (events > 0).then(|| Comparison::new(events, files, results.collect()))
    }
}
