//! How much the probes see, and of whom.

/// Which hooks are attached. Each set holds the one before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hooks {
    /// Execs, forks, exits, misses, evictions and block load. Cached work passes none of them.
    #[default]
    Misses,
    /// Reads and file faults, cached or not. Every read and file fault in the machine passes them.
    PageCache,
    /// Opens, look-ups and huge pages. Every system call and fault in the machine passes them.
    SystemCalls,
}

/// What the probes report of a process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reports {
    /// Its forks, execs and exit alone, until `[learn] window` has passed since its exec.
    Nothing,
    #[default]
    Misses,
    /// All that the attached hooks see. The process is then *traced*.
    Everything,
}

/// How the probes treat one process, and the children that it has yet to fork.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ProcessWatch {
    pub reports: Reports,
    /// The daemon acts on its misses, so they wake it.
    pub is_urgent: bool,
    /// The daemon reads for it, so its own reads are not others' load.
    pub is_served: bool,
}

impl ProcessWatch {
    /// What serves both.
    pub fn union(self, other: Self) -> Self {
        Self {
            reports: self.reports.max(other.reports),
            is_urgent: self.is_urgent || other.is_urgent,
            is_served: self.is_served || other.is_served,
        }
    }
}
