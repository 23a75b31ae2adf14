//! When a process that is past its launch is worth tracing: it has begun to miss, as when a feature
//! is first used. An episode goes on while guesses come true. A program whose episodes lead to no
//! such guess, as a server that streams files does, is left alone for longer and longer.

use std::num::NonZeroUsize;
use std::time::Duration;

use foldhash::HashMap;
use lru::LruCache;

use crate::types::{Pid, ProgramId, Timestamp};

/// An episode ends this long after its last miss or right guess.
const QUIET: Duration = Duration::from_secs(1);
/// And this long after its start or its last right guess, however much it misses.
const LONGEST_IN_VAIN: Duration = Duration::from_secs(3);
/// What is learned in one episode can come true only in a later one.
const FREE_EPISODES: u32 = 2;
const FIRST_REST: Duration = Duration::from_secs(30);
const LONGEST_REST: Duration = Duration::from_secs(3600);
/// After an episode in vain, a single miss starts none for this long.
const WARY_FOR: Duration = Duration::from_secs(600);
const PROGRAMS: NonZeroUsize = NonZeroUsize::new(512).unwrap();

struct Episode {
    program: ProgramId,
    last_miss: Timestamp,
    /// Its start, or its last right guess.
    last_hope: Timestamp,
    was_of_use: bool,
    is_sustained: bool,
}

impl Episode {
    fn end(&self) -> Timestamp {
        (self.last_miss + QUIET).min(self.last_hope + LONGEST_IN_VAIN)
    }
}

pub struct Episodes {
    running: HashMap<Pid, Episode>,
    /// How many sustained episodes in a row were in vain, and when the last of any kind ended.
    failures: LruCache<ProgramId, (u32, Timestamp)>,
}

impl Default for Episodes {
    fn default() -> Self {
        Self { running: HashMap::default(), failures: LruCache::sparse(PROGRAMS) }
    }
}

impl Episodes {
    pub fn has(&self, pid: Pid) -> bool {
        self.running.contains_key(&pid)
    }

    pub fn any(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn any_is_of_use(&self) -> bool {
        self.running.values().any(|episode| episode.was_of_use)
    }

    pub fn next_deadline(&self) -> Option<Timestamp> {
        self.running.values().map(Episode::end).min()
    }

    pub fn is_resting(&self, program: ProgramId, is_sustained: bool, now: Timestamp) -> bool {
        let Some(&(failures, last)) = self.failures.peek(&program) else { return false };
        let rest = match failures.checked_sub(FREE_EPISODES) {
            _ if !is_sustained => WARY_FOR,
            None => Duration::ZERO,
            Some(beyond) => (FIRST_REST * 4u32.pow(beyond.min(4))).min(LONGEST_REST),
        };
        now - last < rest
    }

    pub fn begin(&mut self, pid: Pid, program: ProgramId, now: Timestamp) {
        let episode = Episode {
            program,
            last_miss: now,
            last_hope: now,
            was_of_use: false,
            is_sustained: false,
        };
        self.running.entry(pid).or_insert(episode);
    }

    pub fn note_miss(&mut self, pid: Pid, is_sustained: bool, now: Timestamp) {
        if let Some(episode) = self.running.get_mut(&pid) {
            episode.last_miss = now;
            episode.is_sustained |= is_sustained;
        }
    }

    pub fn note_right_guess(&mut self, pid: Pid, now: Timestamp) {
        if let Some(episode) = self.running.get_mut(&pid) {
            episode.last_miss = now;
            episode.last_hope = now;
            episode.was_of_use = true;
        }
    }

    /// Ends those that are over, and that of a process that has `exited`.
    pub fn expire(&mut self, exited: Option<Pid>, now: Timestamp) {
        let over =
            self.running.extract_if(|&pid, episode| episode.end() <= now || Some(pid) == exited);
        for (_, Episode { program, was_of_use, is_sustained, .. }) in over {
            let before = self.failures.pop(&program).map_or(0, |(failures, _)| failures);
            if !was_of_use {
                self.failures.put(program, (before.saturating_add(is_sustained.into()), now));
            }
        }
    }
}
