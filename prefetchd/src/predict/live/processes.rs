//! The running processes, and the launches in progress that each is part of.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use super::launch::Launch;
use super::notice::{Span, Started};
use super::origin::Origin;
use crate::predict::sequence::Access;
use crate::types::{
    Event, FileId, Invocation, LaunchId, LaunchKey, PageRange, Pid, ProgramId, Sandbox, Timestamp,
    Uid,
};

/// Exits can be lost when the ring overflows, so the table needs a limit of its own. This many take 3 MB.
const MAX_PROCESSES: usize = 16_384;
/// Each tick passes over them all. A boot or twenty containers have about a hundred at once.
const MAX_LAUNCHES: usize = 256;
/// Of all launches together; about 25 MB, which only a few very large launches at once come to.
const MAX_ENTRIES: usize = 200_000;
/// Launches that one process can be part of. Beyond it the outermost and the innermost are kept.
const MAX_DEPTH: usize = 6;

pub type LaunchIds = SmallVec<[LaunchId; MAX_DEPTH]>;

#[derive(Clone)]
pub struct Process {
    pub program: ProgramId,
    pub invocation: Invocation,
    pub user: Uid,
    pub origin: Origin,
    /// Outermost first. Some may have ended.
    pub launches: LaunchIds,
    pub sandbox: Option<Arc<Sandbox>>,
    pub last_seen: Timestamp,
    /// The latest open, until something has been guessed from it.
    pub unguessed: Option<Access>,
    /// Its latest miss, if it was traced then and no use of a page has been reported since.
    pub traced_miss: Option<(FileId, PageRange)>,
}

impl Process {
    pub fn new(event: &Event, program: ProgramId, invocation: Invocation, origin: Origin) -> Self {
        Self {
            program,
            invocation,
            user: event.user,
            origin,
            launches: LaunchIds::new(),
            sandbox: None,
            last_seen: event.time,
            unguessed: None,
            traced_miss: None,
        }
    }

    /// What it runs. The processes that it forks have the same, until they execute something else.
    pub fn command(&self) -> LaunchKey {
        LaunchKey { program: self.program, invocation: self.invocation, user: self.user }
    }
}

#[derive(Default)]
pub struct Processes {
    launches: BTreeMap<LaunchId, Launch>,
    processes: HashMap<Pid, Process>,
    /// How many processes each person has that stem from a login.
    logged_in: HashMap<Uid, u32>,
    /// Boots and logins in progress.
    sessions: Vec<LaunchId>,
    /// Launches whose last process has exited.
    finished: Vec<LaunchId>,
}

impl Processes {
    pub fn process(&self, pid: Pid) -> Option<&Process> {
        self.processes.get(&pid)
    }

    pub fn process_mut(&mut self, pid: Pid) -> Option<&mut Process> {
        self.processes.get_mut(&pid)
    }

    pub fn launch(&self, id: LaunchId) -> Option<&Launch> {
        self.launches.get(&id)
    }

    pub fn launch_mut(&mut self, id: LaunchId) -> Option<&mut Launch> {
        self.launches.get_mut(&id)
    }

    /// The oldest first.
    pub fn launches(&self) -> impl DoubleEndedIterator<Item = &Launch> {
        self.launches.values()
    }

    /// The launches in progress that `launch` is part of.
    pub fn enclosing<'a>(&'a self, launch: &'a Launch) -> impl Iterator<Item = &'a Launch> {
        launch.started.enclosing.iter().filter_map(|&id| self.launch(id))
    }

    pub fn processes_of(&self, launch: &Started) -> impl Iterator<Item = Pid> {
        let members = self.processes.iter().filter(|(_, process)| match launch.span {
            Span::Program => process.launches.contains(&launch.launch),
            Span::Login => process.user == launch.key.user,
            Span::Boot => true,
        });
        members.map(|(&pid, _)| pid)
    }

    pub fn processes_running(&self, command: LaunchKey) -> impl Iterator<Item = Pid> {
        let processes = self.processes.iter();
        processes.filter(move |(_, process)| process.command() == command).map(|(&pid, _)| pid)
    }

    pub fn programs(&self) -> impl Iterator<Item = ProgramId> {
        let launched = self.launches().map(|launch| launch.started.key.program);
        self.processes.values().map(|process| process.program).chain(launched)
    }

    pub fn is_logged_in(&self, user: Uid) -> bool {
        self.logged_in.contains_key(&user)
    }

    /// The launches in progress that `pid`, running as `user`, is part of, outermost first.
    pub fn launches_of(&self, pid: Pid, user: Uid) -> LaunchIds {
        let sessions = self.sessions.iter().filter(|id| {
            let started = &self.launches[id].started;
            started.span == Span::Boot || started.key.user == user
        });
        let own = self.process(pid).into_iter().flat_map(|process| &process.launches);
        sessions.chain(own.filter(|id| self.launches.contains_key(id))).copied().collect()
    }

    pub fn launches_with(&self, pid: Pid, user: Uid) -> impl DoubleEndedIterator<Item = &Launch> {
        self.launches_of(pid, user).into_iter().filter_map(|id| self.launch(id))
    }

    /// The launch to which a miss in `file` is put down, if no profile foresaw it. A launcher and the
    /// programs that it starts count as one, unless one of them has a profile.
    pub fn launch_without_profile(&self, event: &Event, file: FileId) -> Option<&Launch> {
        let launches = || self.launches_with(event.pid, event.user);
        let is_foreseen = launches().any(|launch| launch.foresees(file));
        launches().rev().take_while(|launch| launch.lacks_a_profile() && !is_foreseen).last()
    }

    /// Enters a process, in the place of any that had its pid.
    pub fn insert(&mut self, pid: Pid, mut process: Process) {
        process.launches.retain(|id| self.launches.contains_key(id));
        if process.launches.len() > MAX_DEPTH {
            process.launches.remove(MAX_DEPTH / 2);
        }
        for id in &process.launches {
            self.launches.entry(*id).and_modify(|launch| launch.processes += 1);
        }
        process
            .origin
            .person()
            .into_iter()
            .for_each(|it| *self.logged_in.entry(it).or_default() += 1);
        self.remove(pid);
        self.processes.insert(pid, process);
    }

    pub fn remove(&mut self, pid: Pid) {
        let Some(process) = self.processes.remove(&pid) else { return };
        for id in process.launches {
            if let Some(launch) = self.launches.get_mut(&id) {
                launch.processes -= 1;
                self.finished.extend((launch.processes == 0).then_some(id));
            }
        }
        let Some(person) = process.origin.person() else { return };
        let count = self.logged_in.entry(person).or_insert(1);
        *count -= 1;
        if *count == 0 {
            self.logged_in.remove(&person);
            self.finished.extend(self.sessions.iter().filter(|id| {
                let started = &self.launches[id].started;
                started.span == Span::Login && started.key.user == person
            }));
        }
    }

    pub fn begin(&mut self, launch: Launch) {
        let id = launch.started.launch;
        self.sessions.extend((launch.started.span != Span::Program).then_some(id));
        self.launches.insert(id, launch);
    }

    pub fn end(&mut self, id: LaunchId) -> Option<Launch> {
        self.sessions.retain(|&session| session != id);
        self.launches.remove(&id)
    }

    pub fn pop_finished(&mut self) -> Option<LaunchId> {
        self.finished.pop()
    }

    /// A launch to end early because too much is in progress: one of the user who has the most.
    pub fn excess_launch(&self) -> Option<LaunchId> {
        let entries = |launch: &Launch| launch.usage.entries();
        if self.launches.values().map(entries).sum::<usize>() > MAX_ENTRIES {
            return self.launches().max_by_key(|launch| entries(launch)).map(Launch::id);
        }
        if self.launches.len() <= MAX_LAUNCHES {
            return None;
        }
        let mut by_user = BTreeMap::<Uid, (usize, LaunchId)>::new();
        for (&id, launch) in &self.launches {
            by_user.entry(launch.started.key.user).or_insert((0, id)).0 += 1;
        }
        by_user.into_values().max().map(|(_, oldest)| oldest)
    }

    /// The processes to give up on because there are too many: the quarter silent for longest.
    pub fn excess_processes(&self) -> Vec<Pid> {
        if self.processes.len() <= MAX_PROCESSES {
            return Vec::new();
        }
        let mut by_age: Vec<_> =
            self.processes.iter().map(|(&pid, p)| (p.last_seen, pid)).collect();
        by_age.sort_unstable();
        by_age.into_iter().take(MAX_PROCESSES / 4).map(|(_, pid)| pid).collect()
    }
}
