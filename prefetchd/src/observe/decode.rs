//! Turns records into events. What is excluded stops here, so nothing later can keep it.

use std::num::NonZeroUsize;

use bstr::ByteSlice;
use lru::LruCache;
use prefetchd_common::{Header, PageRecord, flag, kind};

use super::naming::{Namer, Sighting};
use crate::types::{
    Action, Bytes, Event, File, FileId, FileName, Invocation, PageRange, Pid, Scope, Timestamp, Uid,
};

const OPEN_FILES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
const TEMPORARY_FILES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
const MUTED_PROCESSES: NonZeroUsize = NonZeroUsize::new(32_768).unwrap();
const RECENT_EXECS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// A private file counts as temporary for this long after it was made.
const TEMPORARY_FOR: std::time::Duration = std::time::Duration::from_secs(60);

pub struct Decoder {
    pub namer: Namer,
    reports_faults: bool,
    /// By the token that page records carry.
    files: LruCache<u64, FileId>,
    temporary: LruCache<FileId, Timestamp>,
    /// Processes that run an excluded program.
    muted: LruCache<Pid, ()>,
    local_pids: LruCache<Pid, Pid>,
    /// The look-up that follows an open says nothing new if it spells the same path.
    last_opened: Option<FileName>,
    /// This program, which reads files for the daemon and must not teach it.
    own_executable: FileName,
}

impl Decoder {
    pub fn new(namer: Namer, reports_faults: bool) -> Self {
        let own_executable = std::env::current_exe().unwrap_or_default();
        Self {
            namer,
            reports_faults,
            files: LruCache::sparse(OPEN_FILES),
            temporary: LruCache::sparse(TEMPORARY_FILES),
            muted: LruCache::sparse(MUTED_PROCESSES),
            local_pids: LruCache::sparse(RECENT_EXECS),
            last_opened: None,
            own_executable: FileName::host(own_executable.as_os_str().as_encoded_bytes()),
        }
    }

    pub fn local_pid(&self, pid: Pid) -> Option<Pid> {
        self.local_pids.peek(&pid).copied().filter(|local| local.0 != 0)
    }

    pub fn forget_files(&mut self) {
        self.files.clear();
    }

    pub fn decode(&mut self, header: Header, bytes: &[u8]) -> Option<Event> {
        let (time, pid, user) =
            (Timestamp { nanos: header.time_ns }, Pid(header.pid), Uid(header.uid));
        let action = match header.kind {
            kind::EXIT => {
                self.muted.pop(&pid);
                Action::Exit
            }
            kind::FORK => {
                let parent = Pid(header.value);
                let is_muted = self.muted.contains(&parent) || !self.namer.filter.allows_user(user);
                self.set_muted(pid, is_muted);
                if is_muted {
                    return None;
                }
                Action::Fork { parent }
            }
            // To the models, a process that turns into an excluded one has gone.
            kind::EXEC | kind::FOUND => {
                self.program(&Sighting::parse(bytes)?).unwrap_or(Action::Exit)
            }
            _ if self.muted.contains(&pid) || !self.namer.filter.allows_user(user) => return None,
            kind::OPEN => self.open(&Sighting::parse(bytes)?, time)?,
            kind::LOOKUP => Action::Lookup(self.lookup(&Sighting::parse(bytes)?)?),
            _ => self.pages(bytemuck::try_pod_read_unaligned(bytes).ok()?)?,
        };
        Some(Event { time, pid, user, action })
    }

    fn set_muted(&mut self, pid: Pid, is_muted: bool) {
        if is_muted {
            self.muted.put(pid, ());
        } else {
            self.muted.pop(&pid);
        }
    }

    fn program(&mut self, sighting: &Sighting) -> Option<Action> {
        let header = sighting.record.header;
        let (name, is_readable) = self.namer.file(sighting);
        let filter = &self.namer.filter;
        let is_allowed = filter.allows_user(Uid(header.uid))
            && filter.allows_program(&name.bytes)
            && filter.allows_program(&sighting.seen)
            && name != self.own_executable;
        self.set_muted(Pid(header.pid), !is_allowed);
        if !is_allowed {
            return None;
        }
        if header.kind == kind::FOUND {
            return Some(Action::Found { executable: name });
        }

        tracing::trace!(pid = header.pid, comm = ?sighting.record.comm.trim_end_with(|c| c == '\0').as_bstr(), "exec {name}");
        self.local_pids.put(Pid(header.pid), Pid(header.value));
        let (directory, arguments) = sighting.text.split_once_str("\0")?;
        // A program that cannot be prefetched itself still has a launch to learn.
        let is_readable = is_readable
            && !sighting.has(flag::UNCACHEABLE)
            && self.namer.allows(&name, &sighting.seen);
        let mut executable = self.remember(sighting, name);
        if !is_readable {
            executable.size = Bytes::ZERO;
        }
        Some(Action::Exec { executable, invocation: Invocation::new(arguments, directory) })
    }

    fn open(&mut self, sighting: &Sighting, time: Timestamp) -> Option<Action> {
        let (name, is_readable) = self.namer.file(sighting);
        let id = name.id();
        if sighting.has(flag::TEMPORARY) {
            self.temporary.put(id, time);
        }
        let is_temporary =
            self.temporary.peek(&id).is_some_and(|&made| time - made < TEMPORARY_FOR);
        let is_wanted = is_readable && self.namer.allows(&name, &sighting.seen);
        if is_wanted && !is_temporary && !sighting.has(flag::CREATED) {
            return Some(Action::Open(self.remember(sighting, name)));
        }
        self.files.pop(&sighting.record.cache);
        self.last_opened = Some(name);
        (is_wanted && sighting.has(flag::CREATED)).then_some(Action::Create(id))
    }

    fn remember(&mut self, sighting: &Sighting, name: FileName) -> File {
        self.files.put(sighting.record.cache, name.id());
        self.last_opened = Some(name.clone());
        File { name, size: Bytes(sighting.record.size_bytes), stamp: sighting.stamp() }
    }

    fn lookup(&mut self, start: &Sighting) -> Option<FileName> {
        let name = self.namer.lookup(start)?;
        let is_news = self.last_opened.as_ref().is_none_or(|opened| opened.bytes != name.bytes)
            && !self.temporary.contains(&FileName { scope: Scope::Host, ..name.clone() }.id());
        is_news.then_some(name)
    }

    fn pages(&mut self, record: PageRecord) -> Option<Action> {
        let (file, pages) =
            (*self.files.get(&record.cache)?, PageRange::new(record.first_page, record.end_page));
        match record.header.kind {
            kind::TOUCH => Some(Action::Touch { file, pages }),
            kind::MISS => Some(Action::Miss { file, pages }),
            kind::MAP if !self.reports_faults => Some(Action::MapUnseen(file)),
            _ => None,
        }
    }
}
