//! A launch in progress: an exec, and all that it and its descendants use until they exit or settle.

use std::sync::Arc;

use super::course::{Course, Opening, Turn};
use super::usage::Usage;
use crate::config::Learn;
use crate::predict::forecast::{Forecast, Limit};
use crate::types::{
    Bytes, FileId, FileName, LaunchId, LaunchKey, Move, PageRange, Pid, Probability, Rank, Sandbox,
    Timestamp,
};

/// So many files of a launch do not change at once unless it has been upgraded.
const UPGRADE_FILES: u32 = 8;
/// A launch that reports more than this without using anything new is at work, not waiting.
const MAX_EVENTS_IN_A_PAUSE: u32 = 1000;
/// How many times `[learn] quiet` a pause may last, and how many of those are worth watching when
/// nothing says that more is to come. A call over D-Bus times out after 25 s.
const PAUSE_QUIETS: u32 = 6;
const WATCHED_PAUSE_QUIETS: u32 = 2;

/// What a launch spans.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Span {
    /// A process and its descendants.
    Program,
    /// Every process of one user.
    Login,
    /// Every process.
    Boot,
}

/// What there is to learn from tracing a launch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Novelty {
    /// It has no profile.
    Unknown,
    /// Its profile has yet to prove right, or its files have changed.
    Unsettled,
    Settled,
    /// It uses other files every time.
    Fickle,
}

/// What the predictor tells its caller.
#[derive(Debug)]
pub enum Notice {
    Started(Started),
    /// The launch is not going as its borrowed forecast said.
    Diverged(LaunchId),
    /// The launch has gone elsewhere, but may come back.
    Left(LaunchId),
    /// The launch has come back to its forecast.
    Returned(LaunchId),
    /// The launch has a new forecast, since its files have moved.
    Moved(LaunchId),
    /// The launch has gone quiet, but may be waiting for something. It is worth watching until then.
    Paused(LaunchId, Timestamp),
    Resumed(LaunchId),
    Ended(Ended),
}

#[derive(Clone, Debug)]
pub struct Started {
    pub launch: LaunchId,
    pub key: LaunchKey,
    pub program: FileName,
    pub program_size: Bytes,
    pub span: Span,
    pub pid: Pid,
    pub time: Timestamp,
    pub novelty: Novelty,
    pub forecast: Option<Arc<Forecast>>,
    /// The forecast is that of other invocations.
    pub is_borrowed: bool,
    /// The launch of an older version that it was borrowed from.
    pub predecessor: Option<LaunchKey>,
    /// What the forecast has been through.
    pub moves: Vec<Move>,
    pub sandbox: Option<Arc<Sandbox>>,
    /// The launches in progress that this one is part of, outermost first.
    pub enclosing: Vec<LaunchId>,
}

#[derive(Debug)]
pub struct Ended {
    pub launch: LaunchId,
    pub key: LaunchKey,
    pub forecast: Option<Arc<Forecast>>,
    pub sandbox: Option<Arc<Sandbox>>,
    pub usage: Usage,
    pub coverage: Coverage,
    /// Mapped files of which only residency can tell the pages.
    pub unseen: Vec<FileName>,
}

/// How much of a launch was seen. Only there does what it did not use count against a profile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coverage {
    pub start: Start,
    /// It ran to its end, and was traced until then.
    pub has_end: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    AtExec,
    /// The probes woke later, and this was the first file that they saw opened.
    At(FileId),
    Never,
}

impl Coverage {
    /// The rank from which the launch was seen, by ranks from earlier launches.
    pub fn first_rank(self, rank_of: impl FnOnce(FileId) -> Option<Rank>) -> Rank {
        match self.start {
            Start::AtExec => Rank(0),
            Start::At(file) => rank_of(file).unwrap_or_default(),
            Start::Never => Rank(u32::MAX),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tracing {
    /// The kernel traces it until it is told otherwise.
    Undecided,
    On,
    Off,
}

pub struct Launch {
    pub started: Started,
    pub usage: Usage,
    pub processes: u32,
    /// The forecast is being read whole and will stay cached, so its files need no guesses.
    pub is_relied_on: bool,
    /// Its first half was learned when it paused.
    pub is_learned_in_part: bool,
    /// A process of it has been reported cold.
    pub has_missed: bool,
    /// The probes have reported a page in use since its exec.
    pub has_been_watched: bool,
    tracing: Tracing,
    /// `None` until it is traced.
    start: Option<Start>,
    /// A process of it was killed, or tracing stopped, and it has not been seen to go on.
    is_cut_short: bool,
    last_news: Timestamp,
    events_since_news: u32,
    is_paused: bool,
    course: Course,
    changed_files: u32,
}

impl Launch {
    pub fn new(started: Started, max_files: usize) -> Self {
        Self {
            last_news: started.time,
            started,
            usage: Usage::new(max_files),
            processes: 0,
            is_relied_on: false,
            is_learned_in_part: false,
            has_missed: false,
            has_been_watched: false,
            tracing: Tracing::Undecided,
            start: None,
            is_cut_short: false,
            events_since_news: 0,
            is_paused: false,
            course: Course::default(),
            changed_files: 0,
        }
    }

    pub fn id(&self) -> LaunchId {
        self.started.launch
    }

    pub fn tracing(&self) -> Tracing {
        self.tracing
    }

    /// It has used as many files as a profile may hold, so there is no more to learn from it.
    pub fn is_full(&self) -> bool {
        self.started.span == Span::Program && self.usage.limit() == Some(Limit::Files)
    }

    pub fn was_traced(&self) -> bool {
        self.start.is_some()
    }

    /// `was_awake` says whether the probes have been attached since its exec.
    pub fn trace(&mut self, was_awake: bool) {
        let is_in_time = was_awake && self.tracing == Tracing::Undecided;
        self.start.get_or_insert(if is_in_time { Start::AtExec } else { Start::Never });
        self.tracing = Tracing::On;
    }

    pub fn stop_tracing(&mut self) {
        self.tracing = Tracing::Off;
    }

    pub fn note_kill(&mut self) {
        self.is_cut_short = true;
    }

    pub fn coverage(&self) -> Coverage {
        let has_end =
            self.tracing == Tracing::On && !self.is_cut_short && self.usage.limit().is_none();
        Coverage { start: self.start.unwrap_or(Start::Never), has_end }
    }

    /// When it ends or pauses, unless it uses something new.
    pub fn deadline(&self, limits: &Learn) -> Timestamp {
        let quiets = match self.started.span {
            Span::Program if self.is_paused => PAUSE_QUIETS,
            Span::Program => 1,
            // A boot or a login waits on devices, networks and people, so it is given longer.
            Span::Login | Span::Boot => 3,
        };
        (self.started.time + limits.window).min(self.last_news + quiets * limits.quiet)
    }

    /// Called at its deadline. Returns until when to watch it, if it may be waiting and not done.
    pub fn pause(&mut self, limits: &Learn) -> Option<Timestamp> {
        if self.last_news + limits.quiet > self.started.time + limits.window {
            self.usage.note_limit(Limit::Window);
            return None;
        }
        let is_idle = self.events_since_news < MAX_EVENTS_IN_A_PAUSE;
        if self.is_paused
            || self.started.span != Span::Program
            || self.tracing != Tracing::On
            || !is_idle
        {
            return None;
        }
        let quiets = match self.started.novelty {
            _ if self.has_more_to_come() => PAUSE_QUIETS,
            Novelty::Unknown | Novelty::Unsettled => WATCHED_PAUSE_QUIETS,
            Novelty::Settled | Novelty::Fickle => return None,
        };
        self.is_paused = true;
        Some(self.last_news + quiets * limits.quiet)
    }

    /// Follows each event, with the progress from before it. Returns whether that ends a pause.
    pub fn note_event(&mut self, before: Rank, time: Timestamp) -> bool {
        if self.usage.progress() == before {
            self.events_since_news = self.events_since_news.saturating_add(1);
            return false;
        }
        self.last_news = time;
        self.events_since_news = 0;
        self.is_cut_short = false;
        std::mem::take(&mut self.is_paused)
    }

    pub fn foresees(&self, file: FileId) -> bool {
        self.started.forecast.as_ref().is_some_and(|forecast| forecast.get(file).is_some())
    }

    /// Whether it has no forecast of its own to follow, or only one from before an upgrade.
    pub fn is_uncharted(&self) -> bool {
        self.started.forecast.is_none()
            || self.started.is_borrowed
            || self.changed_files >= UPGRADE_FILES
    }

    pub fn is_off_course(&self) -> bool {
        self.course.is_off()
    }

    /// Follows the first open of a file.
    pub fn note_open(&mut self, open: &Opening, time: Timestamp) -> Option<Notice> {
        let id = open.id;
        if self.start == Some(Start::Never) && time > self.started.time {
            self.start = Some(Start::At(id));
        }
        let forecast =
            self.started.forecast.as_ref().filter(|_| self.started.span == Span::Program)?;
        let learned_stamp = forecast.get(id).and_then(|item| item.stamp);
        self.changed_files +=
            u32::from(learned_stamp.is_some_and(|stamp| stamp != open.file.stamp));
        if forecast.get(id).is_none() && forecast.whole().get(id).is_some() {
            // A roaming tree has stayed where it was.
            self.started.forecast = forecast.with_roaming.clone();
            return Some(Notice::Returned(self.id()));
        }
        let turn =
            self.course.note_open(open, forecast.whole(), self.started.is_borrowed, &self.usage)?;
        Some(self.take(turn))
    }

    pub fn note_miss(&mut self, file: FileId, pages: PageRange) -> Option<Notice> {
        self.usage.miss(file, pages);
        // Until the probes have woken, misses are all that there is to go by.
        if !self.has_been_watched && self.start != Some(Start::AtExec) {
            self.usage.touch(file, pages);
        }
        let forecast =
            self.started.forecast.as_ref().filter(|_| self.started.span == Span::Program)?;
        let turn =
            forecast.get(file).is_none().then(|| self.course.note_straying(pages.bytes()))??;
        Some(self.take(turn))
    }

    fn take(&mut self, turn: Turn) -> Notice {
        match turn {
            Turn::Refuted => {
                self.started.is_borrowed = false;
                self.started.forecast = None;
                Notice::Diverged(self.id())
            }
            Turn::Left => Notice::Left(self.id()),
            Turn::Returned => Notice::Returned(self.id()),
            Turn::Moved(moved) => {
                self.follow(&[moved]);
                Notice::Moved(self.id())
            }
        }
    }

    /// Renames its forecast. Returns whether that changed it.
    pub fn follow(&mut self, moves: &[Move]) -> bool {
        let Some(moved) = self.started.forecast.as_ref().and_then(|old| old.moved(moves)) else {
            return false;
        };
        self.started.forecast = Some(Arc::new(moved));
        self.started.moves.extend_from_slice(moves);
        self.course = Course::default();
        true
    }

    pub fn into_ended(self, unseen: Vec<FileName>) -> Ended {
        let coverage = self.coverage();
        let Started { launch, key, forecast, sandbox, .. } = self.started;
        Ended { launch, key, forecast, sandbox, usage: self.usage, coverage, unseen }
    }

    /// Whether `share` of the pages that it used had been forecast.
    pub fn went_as_forecast(&self, share: f64) -> bool {
        let used: Bytes = self.usage.iter().map(|(_, usage)| usage.pages.bytes()).sum();
        self.started.forecast.is_some() && self.used_as_forecast() >= used.scaled(share)
    }

    fn used_as_forecast(&self) -> Bytes {
        let Some(forecast) = &self.started.forecast else { return Bytes::ZERO };
        let foreseen = self.usage.iter().filter_map(|(file, usage)| {
            Some(forecast.get(file)?.pages_above(Probability::NEVER).overlap(&usage.pages))
        });
        foreseen.sum()
    }

    /// Whether a good part of what its own profile all but promises lies beyond where it has come.
    fn has_more_to_come(&self) -> bool {
        let Some(forecast) = self.started.forecast.as_ref().filter(|_| !self.started.is_borrowed)
        else {
            return false;
        };
        let likely = Probability::new(0.5);
        let reached =
            self.usage.iter().filter_map(|(file, _)| Some(forecast.get(file)?.rank)).max();
        let to_come = forecast.items().iter().filter(|item| Some(item.rank) > reached);
        let to_come: Bytes = to_come.map(|item| item.pages_above(likely).bytes()).sum();
        to_come > forecast.bytes_above(likely).scaled(0.1)
    }
}
