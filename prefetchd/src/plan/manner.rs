//! How a job is to be read. The reader goes by these fields, and never by why the job exists.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Manner {
    pub urgency: Urgency,
    pub yielding: Yielding,
    pub look: Look,
    pub room: Room,
    pub bound: Bound,
    pub survey: Survey,
    /// Directories and inodes are read for their own sake, and not only on the way to a file.
    pub reads_names: bool,
    /// The ranges are long, and have no end that the program waits for.
    pub is_bulk: bool,
    /// Its budget or any burst of load is expected to end it, which is nothing to tell an operator.
    pub may_stop_short: bool,
    /// The job costs more than the misses that it spares, unless its disk is local and slow.
    pub needs_a_slow_disk: bool,
    /// Nobody has been seen to open these very files, so they must be ones that anyone may read.
    pub has_guessed_names: bool,
}

impl Manner {
    /// Pages that a program waits for. Sources say how their jobs differ from it.
    pub const PLAIN: Self = Self {
        urgency: Urgency::Awaited,
        yielding: Yielding::ByChance,
        look: Look::Everything,
        room: Room::Spare,
        bound: Bound::Forecast,
        survey: Survey::Never,
        reads_names: false,
        is_bulk: false,
        may_stop_short: false,
        needs_a_slow_disk: false,
        has_guessed_names: false,
    };

    pub fn is_awaited(self) -> bool {
        self.urgency == Urgency::Awaited
    }

    pub fn is_idle(self) -> bool {
        self.urgency == Urgency::Idle
    }

    pub fn always_yields(self) -> bool {
        self.yielding == Yielding::Always
    }
}

/// How far a job runs ahead of its device. The lesser of two is the less urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// One small batch at a time, in the idle I/O class, and never beside an awaited job.
    Idle,
    /// One small batch at a time.
    Background,
    /// Two small batches at a time, gathered by many threads.
    Soon,
    /// A program waits for these very pages. The job keeps the device's queue full, and waits for
    /// its turn on a busy one.
    Awaited,
}

/// When a job gives way to others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Yielding {
    /// All the load on a device is taken to be that of the job's own programs.
    Never,
    /// It reads only what is likelier than the share of time that others keep the device busy.
    ByChance,
    /// It reads only from a local disk that is idle and awake, and spares a battery.
    Always,
}

/// What a job looks at, without I/O, to tell whether there is anything to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Look {
    /// A sample of the files and names.
    Sample,
    /// Every file, and a sample of the names.
    Files,
    /// Every file and name. Pages that cannot be seen, as on ZFS, count as missing.
    Everything,
}

/// The memory that a job may fill.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    /// Only what is free.
    Free,
    /// What is free or holds idle cache.
    Spare,
    /// The same, for pages that are used once and at once, and take the place of an earlier job's.
    Rolling,
}

/// What a job's budget is a bound on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bound {
    /// The forecast's pages, cached or not, and the sweep on its own.
    Forecast,
    /// The same, for a job that goes only as fast as its program. That bounds it well enough, so its
    /// user's allowance applies only if an operator has set one.
    Window,
    /// The bytes that are requested, joined gaps included.
    Requests,
    /// The same, and the budget is drawn from the credit of the job's launch.
    Credit,
}

/// When a job finds its forecast's layout afterwards, if that is missing or stale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survey {
    Never,
    IfCold,
    Always,
}
