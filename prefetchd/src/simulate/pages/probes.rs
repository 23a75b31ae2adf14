//! Which of a trace's events the probes would report, and how soon the daemon would hear of them.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::config::Config;
use crate::types::{Action, Event, File, FileId, Hooks, Pid, ProcessWatch, Reports};

pub const WAKE_INTERVAL: Duration = Duration::from_nanos(prefetchd_common::WAKE_INTERVAL_NS);
const URGENT_WAKE_INTERVAL: Duration = Duration::from_millis(1);
/// How the probes treat a process from its exec until the daemon has answered.
const AT_EXEC: ProcessWatch =
    ProcessWatch { reports: Reports::Everything, is_urgent: true, is_served: true };

#[derive(Clone, Default)]
struct Process {
    watch: ProcessWatch,
    /// The files that the daemon has heard it use since its exec.
    named: HashSet<FileId>,
}

pub struct ModelledProbes {
    processes: HashMap<Pid, Process>,
    /// As each was last opened, whether that was reported or not.
    files: HashMap<FileId, File>,
    has_full_stream: bool,
    hooks: Hooks,
}

/// How long since the daemon last woke it must be for this to wake it.
pub fn patience(action: &Action) -> Duration {
    match action {
        Action::Exec { .. } => Duration::ZERO,
        Action::Miss { .. } | Action::MetadataMiss { .. } => URGENT_WAKE_INTERVAL,
        _ => WAKE_INTERVAL,
    }
}

impl ModelledProbes {
    pub fn new(config: &Config) -> Self {
        let has_full_stream = config.wants_full_stream();
        let hooks = if has_full_stream { Hooks::SystemCalls } else { Hooks::Misses };
        Self { processes: HashMap::default(), files: HashMap::default(), has_full_stream, hooks }
    }

    pub fn set_hooks(&mut self, hooks: Hooks) {
        self.hooks = hooks;
    }

    pub fn watch(&mut self, pid: Pid, watch: ProcessWatch) {
        self.processes.entry(pid).or_default().watch = watch;
    }

    /// Whether the process's reads are no load to hold back for.
    pub fn is_serving(&self, pid: Pid) -> bool {
        self.processes.get(&pid).is_some_and(|process| process.watch.is_served)
    }

    /// What is reported of `event`. A miss stands for one read from the disk.
    pub fn report(&mut self, Event { pid, mut action, .. }: Event) -> Vec<Action> {
        match &action {
            Action::Exec { executable: file, .. } | Action::Open(file) => {
                self.files.insert(file.name.id(), file.clone());
            }
            Action::Fork { parent } => {
                self.processes.insert(pid, self.processes.get(parent).cloned().unwrap_or_default());
            }
            Action::Exit => {
                self.processes.remove(&pid);
                return vec![action];
            }
            _ => {}
        }
        let process = self.processes.entry(pid).or_default();
        let is_traced = self.has_full_stream || process.watch.reports == Reports::Everything;
        let sees = |hooks| is_traced && self.hooks >= hooks;
        let reports_misses = process.watch.reports > Reports::Nothing;
        let (is_reported, used) = match &mut action {
            Action::Exec { executable, .. } => {
                *process =
                    Process { watch: AT_EXEC, named: HashSet::from_iter([executable.name.id()]) };
                (true, None)
            }
            Action::Fork { .. } | Action::Found { .. } | Action::Killed => (true, None),
            Action::Open(file) if sees(Hooks::SystemCalls) => {
                process.named.insert(file.name.id());
                (true, None)
            }
            Action::Touch { file, .. } | Action::MapFolio { file, .. } => {
                (sees(Hooks::PageCache), Some(*file))
            }
            Action::Miss { file, is_traced, .. } => {
                *is_traced = sees(Hooks::PageCache);
                (reports_misses, Some(*file))
            }
            Action::MetadataMiss { .. } => (reports_misses, None),
            _ => (sees(Hooks::SystemCalls), None),
        };
        if !is_reported {
            return Vec::new();
        }
        // A file whose open went unseen is named before its first pages.
        let unnamed = used.filter(|&file| !self.has_full_stream && process.named.insert(file));
        let name = unnamed.and_then(|file| self.files.get(&file)).cloned().map(Action::Open);
        name.into_iter().chain([action]).collect()
    }
}
