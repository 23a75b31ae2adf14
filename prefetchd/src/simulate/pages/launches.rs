//! Finds the outermost launches of a trace. They do not depend on the settings that are tried, so
//! that every variant is scored on the same ones.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::types::{Action, Event, FileId, FileName, Pid, Timestamp};

/// A launch that has opened nothing new for this long has settled, and what it then executes is a
/// launch of its own, as a command typed at a shell is.
const QUIET: Duration = Duration::from_secs(5);

/// An exec, and all that it and its descendants do.
pub struct RecordedLaunch {
    pub program: FileName,
    pub start: Timestamp,
    pub end: Timestamp,
    /// It began while an earlier one still had new files to open.
    pub overlaps: bool,
    /// The index of its exec among the events.
    pub first_event: usize,
    /// The index of the first event after the longest pause since the earlier launches' last news.
    pub idle_from_event: usize,
    /// When it opened its last new file before it settled.
    last_news: Timestamp,
}

#[derive(Default)]
pub struct LaunchFinder {
    launches: Vec<RecordedLaunch>,
    launch_of: HashMap<Pid, usize>,
    opened: HashSet<(usize, FileId)>,
    latest_time: Timestamp,
    /// The longest pause since any launch had news, and the index of the event after it.
    longest_pause: (Duration, usize),
}

impl LaunchFinder {
    /// The index of the launch that `event` is part of. Events come in order of time.
    pub fn place(&mut self, event: &Event, event_index: usize) -> Option<usize> {
        let &Event { time, pid, .. } = event;
        let pause = time - std::mem::replace(&mut self.latest_time, time);
        self.longest_pause = self.longest_pause.max((pause, event_index));
        let has_settled = |launch: &RecordedLaunch| time - launch.last_news > QUIET;
        match &event.action {
            Action::Fork { parent } => match self.launch_of.get(parent) {
                Some(&launch) => drop(self.launch_of.insert(pid, launch)),
                None => drop(self.launch_of.remove(&pid)),
            },
            Action::Exec { executable, .. }
                if self.launch_of.get(&pid).is_none_or(|&it| has_settled(&self.launches[it])) =>
            {
                self.launch_of.insert(pid, self.launches.len());
                self.launches.push(RecordedLaunch {
                    program: executable.name.clone(),
                    start: time,
                    end: time,
                    overlaps: false,
                    first_event: event_index,
                    idle_from_event: self.longest_pause.1,
                    last_news: time,
                });
            }
            _ => {}
        }
        let index = *self.launch_of.get(&pid)?;
        let launch = &mut self.launches[index];
        match &event.action {
            // A shell forks just before the exec of the next launch.
            Action::Fork { .. } => return Some(index),
            Action::Open(file) | Action::Exec { executable: file, .. }
                if !has_settled(launch) && self.opened.insert((index, file.name.id())) =>
            {
                launch.last_news = time;
                self.longest_pause = (Duration::ZERO, event_index);
            }
            Action::Exit => drop(self.launch_of.remove(&pid)),
            _ => {}
        }
        launch.end = time;
        Some(index)
    }

    pub fn finish(mut self) -> Vec<RecordedLaunch> {
        let mut loading_until = Timestamp::default();
        for launch in &mut self.launches {
            launch.overlaps = launch.start < loading_until;
            loading_until = loading_until.max(launch.last_news);
        }
        self.launches
    }
}
