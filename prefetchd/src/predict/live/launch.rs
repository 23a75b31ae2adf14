//! A launch in progress: an exec, and all that it and its descendants use until they exit or settle.

use std::sync::Arc;

use super::usage::Usage;
use crate::config::Learn;
use crate::predict::forecast::{Forecast, Kind};
use crate::types::{
    Bytes, FileId, FileName, FileStamp, LaunchId, LaunchKey, Pid, Probability, Timestamp,
};

/// Opens that a borrowed forecast must have failed to foresee before it is given up.
const MIN_STRAYS: u32 = 12;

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

/// What the predictor tells its caller.
#[derive(Debug)]
pub enum Notice {
    Started(Started),
    /// The launch is not going as its borrowed forecast said.
    Diverged(LaunchId),
    Ended(Ended),
}

#[derive(Clone, Debug)]
pub struct Started {
    pub launch: LaunchId,
    pub key: LaunchKey,
    pub span: Span,
    pub pid: Pid,
    pub time: Timestamp,
    pub forecast: Option<Arc<Forecast>>,
    /// The forecast is that of other invocations.
    pub is_borrowed: bool,
    /// The launches in progress that this one is part of, outermost first.
    pub enclosing: Vec<LaunchId>,
}

#[derive(Debug)]
pub struct Ended {
    pub launch: LaunchId,
    pub key: LaunchKey,
    pub forecast: Option<Arc<Forecast>>,
    pub usage: Usage,
    /// Mapped files of which only residency can tell the pages.
    pub unseen: Vec<FileName>,
}

pub struct Launch {
    pub started: Started,
    pub usage: Usage,
    pub last_news: Timestamp,
    pub processes: u32,
    /// Pages and look-ups are being reported, not just opens.
    pub is_traced: bool,
    pub may_go_untraced: bool,
    /// The forecast is being read whole and will stay cached, so its files need no guesses.
    pub is_relied_on: bool,
    foreseen: u32,
    strays: u32,
}

impl Launch {
    pub fn new(started: Started, may_go_untraced: bool) -> Self {
        Self {
            last_news: started.time,
            started,
            usage: Usage::default(),
            processes: 0,
            is_traced: true,
            may_go_untraced,
            is_relied_on: false,
            foreseen: 0,
            strays: 0,
        }
    }

    pub fn deadline(&self, limits: &Learn) -> Timestamp {
        // A boot or a login waits on devices, networks and people, so it is given longer.
        let quiet =
            if self.started.span == Span::Program { limits.quiet } else { 3 * limits.quiet };
        (self.started.time + limits.window).min(self.last_news + quiet)
    }

    pub fn foresees(&self, file: FileId) -> bool {
        self.started.forecast.as_ref().is_some_and(|forecast| forecast.get(file).is_some())
    }

    /// Returns whether this open shows a borrowed forecast to be wrong.
    pub fn open(&mut self, file: FileId, stamp: FileStamp) -> bool {
        if !self.usage.open(file, Kind::File, stamp) {
            return false;
        }
        if self.foresees(file) {
            self.foreseen += 1;
            return false;
        }
        self.strays += 1;
        let diverges = self.started.is_borrowed && self.strays >= MIN_STRAYS.max(self.foreseen);
        if diverges {
            (self.started.is_borrowed, self.started.forecast) = (false, None);
        }
        diverges
    }

    pub fn into_ended(self, unseen: Vec<FileName>) -> Ended {
        let Started { launch, key, forecast, .. } = self.started;
        Ended { launch, key, forecast, usage: self.usage, unseen }
    }

    fn used(&self) -> Bytes {
        self.usage.iter().map(|(_, usage)| usage.pages.bytes()).sum()
    }

    /// Whether nine tenths of what was used had been forecast: pages if traced, else files.
    pub fn went_as_forecast(&self) -> bool {
        let Some(forecast) = &self.started.forecast else { return false };
        if !self.is_traced {
            return self.strays <= self.foreseen / 10;
        }
        let foreseen = self.usage.iter().filter_map(|(file, usage)| {
            Some(forecast.get(file)?.pages_above(Probability::NEVER).overlap(&usage.pages))
        });
        foreseen.sum::<Bytes>() >= self.used().scaled(0.9)
    }
}
