//! Finds the streams among the misses, and starts the jobs that keep ahead of them.

use std::sync::Arc;
use std::time::Duration;

use super::shards;
use super::stream::{Stream, Window};
use crate::engine::context::{Context, Finished, MissingThread};
use crate::plan::fit::{LONGEST_WINDOW, WINDOW_SHARE};
use crate::plan::{Bound, Heading, Job, JobHandle, JobReport, Manner, Owner, Room};
use crate::predict::{Forecast, Item, Known, Predictor};
use crate::types::{
    Backoff, Bytes, FileId, FileName, LaunchKey, Lru, PageRange, PageSet, Pid, Probability, Rank,
    Rests, Timestamp,
};

const MANNER: Manner =
    Manner { room: Room::Rolling, bound: Bound::Window, is_bulk: true, ..Manner::PLAIN };

/// Most are single misses that lead nowhere, and make way first.
const MAX_STREAMS: usize = 64;
/// More would only share the same disks, and take the place of launches' jobs.
const MAX_JOBS: usize = 8;
/// The assumed probability that a window will be used. The job pauses when the disk's load exceeds it.
const CHANCE: Probability = Probability::new(0.9);
/// A loader reads little else between two of its large files. A backup reads all that lies between.
const MOST_FILES_BETWEEN: u32 = 16;
const MAX_COMMANDS: usize = 256;
/// A strike is a window that was read in vain, or was held back. The first rest is about as long as a
/// cloud volume takes to deliver the misses that make a new stream.
const RESTS: Rests =
    Rests { after_strikes: 1, first: Duration::from_millis(100), longest: Duration::from_secs(60) };

/// A miss in a large file.
pub struct Miss<'a> {
    pub thread: MissingThread,
    pub command: LaunchKey,
    pub file: &'a Known,
    pub pages: PageRange,
    pub time: Timestamp,
    /// What speculation has asked for of the file.
    pub speculated: &'a PageSet,
}

/// How far a miss shows a stream to have come.
pub struct Progress {
    pub passed: PageRange,
    /// The part of that which had been read for it.
    pub used: Bytes,
}

/// What has been asked for of the file after a stream's own.
#[derive(Default)]
struct NextFile {
    /// Any of them may be it.
    names: Vec<FileName>,
    end: u32,
    read: PageSet,
}

/// What a stream's latest job has found out for the next.
#[derive(Clone, Copy, Default)]
struct Findings {
    batch: Bytes,
    /// What a plan might take of memory.
    room: Option<Bytes>,
    /// The program has a memory limit, so pages behind it may go without any harm to the stream.
    is_limited: bool,
}

struct Entry {
    stream: Stream,
    file: FileId,
    name: FileName,
    /// The latest to miss.
    thread: MissingThread,
    command: LaunchKey,
    job: Option<JobHandle>,
    /// The one before, while the last of its window arrives.
    waiting_job: Option<JobHandle>,
    next_file: Option<NextFile>,
    findings: Findings,
    has_had_a_job: bool,
}

pub struct Streams {
    /// The latest last.
    entries: Vec<Entry>,
    /// The file that each command last streamed to its end, and how many small ones it has read since.
    finished_files: Lru<LaunchKey, (FileId, u32), MAX_COMMANDS>,
    backoff: Backoff<(Pid, FileId)>,
}

impl Default for Streams {
    fn default() -> Self {
        Self { entries: Vec::new(), finished_files: Lru::default(), backoff: Backoff::new(RESTS) }
    }
}

impl Streams {
    pub fn serves(&self, pid: Pid) -> bool {
        self.entries.iter().any(|it| it.thread.process == pid && it.stream.is_followed())
    }

    /// Forgets the file that `command` streamed last, so that no link is learned from one run to the next.
    pub fn note_start(&mut self, command: LaunchKey) {
        self.finished_files.pop(&command);
    }

    pub fn note_other_file(&mut self, command: LaunchKey) {
        if let Some((_, between)) = self.finished_files.peek_mut(&command) {
            *between = between.saturating_add(1);
        }
    }

    /// A process that asks for pages ahead of its reading needs no help with that file.
    pub fn note_advice(&mut self, pid: Pid, file: FileId) {
        self.entries.retain(|it| it.reader() != (pid, file));
    }

    pub fn note_exit(&mut self, pid: Pid) {
        self.entries.retain(|it| it.thread.process != pid);
    }

    /// `None` unless the miss is part of a stream that is being followed.
    pub fn note_miss(&mut self, miss: &Miss) -> Option<Progress> {
        let file = miss.file.name.id();
        let goes_on =
            |it: &Entry| it.file == file && it.stream.leads_to(miss.pages, miss.speculated);
        let found = self.entries.iter().rposition(goes_on).map(|at| self.entries.remove(at));
        let Some(mut entry) = found.or_else(|| self.go_on_to_next_file(miss)) else {
            self.insert(Entry::new(miss, Stream::new(miss.file.size, miss.pages)));
            return None;
        };
        let passed =
            PageRange::new(entry.stream.passed().end.min(miss.pages.start), miss.pages.end);
        let used = entry.stream.advance(miss.pages, miss.speculated);
        if entry.stream.has_lost_its_window() {
            entry.give_up(&mut self.backoff, miss.time);
        }
        let is_followed = entry.stream.is_followed();
        self.insert(Entry { thread: miss.thread, command: miss.command, ..entry });
        is_followed.then_some(Progress { passed, used })
    }

    fn go_on_to_next_file(&mut self, miss: &Miss) -> Option<Entry> {
        // By its path, since a private name has a stamp that could not be foreseen.
        let is_it = |next: &&mut NextFile| {
            miss.pages.start <= next.end
                && next.names.iter().any(|name| name.bytes == miss.file.name.bytes)
        };
        self.entries.iter_mut().filter(|it| it.command == miss.command).find_map(|before| {
            let NextFile { end, read, .. } =
                std::mem::take(before.next_file.as_mut().filter(is_it)?);
            let stream = before.stream.continued(miss.file.size, end, read);
            Some(Entry {
                job: before.job.take(),
                findings: before.findings,
                ..Entry::new(miss, stream)
            })
        })
    }

    fn insert(&mut self, entry: Entry) {
        if self.entries.len() >= MAX_STREAMS {
            let is_idle = |it: &Entry| !it.stream.is_followed() || it.next_file.is_some();
            self.entries.remove(self.entries.iter().position(is_idle).unwrap_or(0));
        }
        self.entries.push(entry);
    }

    /// The job for the next window that is due.
    pub fn next_job(&mut self, context: &mut Context) -> Option<Job> {
        let jobs = self.entries.iter().flat_map(|it| it.job.iter().chain(&it.waiting_job));
        if jobs.count() >= MAX_JOBS {
            return None;
        }
        let is_active = |it: &&Entry| it.stream.is_followed() && it.next_file.is_none();
        let active = self.entries.iter().filter(is_active).count().max(1) as f64;
        self.entries.iter_mut().filter(|entry| entry.is_due()).find_map(|entry| {
            if self.backoff.rests_until(&entry.reader(), context.now).is_some() {
                return None;
            }
            if !std::mem::replace(&mut entry.has_had_a_job, true)
                && let Some((before, between)) = self.finished_files.pop(&entry.command)
                && before != entry.file
                && between <= MOST_FILES_BETWEEN
            {
                context.predictor.learned_mut().note_next_stream(entry.command, before, entry.file);
            }
            if entry.stream.is_at_the_end() {
                self.finished_files.put(entry.command, (entry.file, 0));
            }
            context.changed_processes.push(entry.thread.process);
            let share = |room: Bytes| room.scaled(WINDOW_SHARE / active).min(LONGEST_WINDOW);
            entry.take_job(entry.findings.room.map_or(LONGEST_WINDOW, share), context)
        })
    }

    /// Lets the next window begin, once a report has shown how long it may be.
    pub fn note_requested(&mut self, job: &Job) {
        for entry in &mut self.entries {
            if entry.waiting_job.is_none()
                && entry.next_file.is_none()
                && entry.findings.room.is_some()
            {
                entry.waiting_job = entry.job.take_if(|handle| job.is_held_by(handle));
            }
        }
    }

    pub fn finish(&mut self, Finished { job, report, delivery }: &Finished, context: &mut Context) {
        let owner = self.entries.iter_mut().find_map(|entry| {
            let is_it = |handle: &mut JobHandle| job.is_held_by(handle);
            entry.job.take_if(is_it).or(entry.waiting_job.take_if(is_it)).map(|_| entry)
        });
        let Some(entry) = owner else { return };
        if let JobReport { batch, room: room @ Some(_), memory_limit, .. } = *report {
            entry.findings = Findings { batch, room, is_limited: memory_limit.is_some() };
        }
        let read = delivery.pages.values().next().cloned().unwrap_or_default();
        if let Some(next) = &mut entry.next_file {
            return next.read = read;
        }
        context.ledger.note_streamed(entry.command, Bytes::ZERO, entry.stream.deliver(&read));
        if !report.is_complete() || report.has_lost_pages || report.has_unseen_files {
            entry.give_up(&mut self.backoff, context.now);
        }
    }
}

impl Entry {
    fn new(miss: &Miss, stream: Stream) -> Self {
        let &Miss { thread, command, file: Known { name, .. }, .. } = miss;
        Self {
            stream,
            file: name.id(),
            name: name.clone(),
            thread,
            command,
            job: None,
            waiting_job: None,
            next_file: None,
            findings: Findings::default(),
            has_had_a_job: false,
        }
    }

    fn reader(&self) -> (Pid, FileId) {
        (self.thread.process, self.file)
    }

    fn give_up(&mut self, backoff: &mut Backoff<(Pid, FileId)>, now: Timestamp) {
        self.stream.give_up();
        backoff.strike(self.reader(), now);
    }

    fn is_due(&self) -> bool {
        self.job.is_none()
            && !(self.waiting_job.is_some() && self.stream.is_at_the_end())
            && self.next_file.is_none()
            && self.stream.is_due()
    }

    fn take_job(&mut self, longest: Bytes, context: &Context) -> Option<Job> {
        let (priority, command) = (Some(self.thread.priority), Some(self.command));
        let owner = Owner { priority, command, ..context.owner_for(self.thread.process)? };
        let page_size = context.host.page_size;
        let (forecast, behind) = if self.stream.is_at_the_end() {
            self.next_file = Some(NextFile::default());
            let pages = self.stream.first_of_next(longest, page_size)?;
            (self.begin_next_file(&context.predictor, pages), PageSet::default())
        } else {
            let Window { pages, behind } = self.stream.take_window(longest, page_size);
            let behind = if self.findings.is_limited { PageSet::default() } else { behind };
            (Forecast::new(vec![in_order(self.name.clone(), &pages)]), behind)
        };
        let left = context.admission.left_for(self.command, &context.policy);
        let job = Job::new(Arc::new(forecast), MANNER, owner, Heading::Stream, &context.policy);
        self.job = Some(job.handle());
        let (budget, batch) = (left.min(LONGEST_WINDOW.scaled(2.0)), self.findings.batch);
        Some(Job { behind, batch, budget, ..job })
    }

    /// The next file is the one that followed this one before, or else the next by number.
    fn begin_next_file(&mut self, predictor: &Predictor, pages: PageRange) -> Forecast {
        let learned = predictor.learned();
        let service = learned.services().get(self.command);
        let known = service.and_then(|it| learned.name(*it.next_streams.get(&self.file)?));
        let names = known.map_or_else(|| shards::after(&self.name), |name| vec![name.clone()]);
        let items = names.iter().map(|name| in_order(name.clone(), &pages.into()));
        let mut forecast = Forecast::new(items.collect());
        forecast.has_guessed_names = known.is_none();
        self.next_file = Some(NextFile { names, end: pages.end, read: PageSet::default() });
        forecast
    }
}

fn in_order(name: FileName, pages: &PageSet) -> Item {
    let mut item = Item::file(name, Bytes::ZERO, pages, Rank(0), CHANCE);
    item.ranges.iter_mut().for_each(|range| range.rank = Rank(range.pages.start));
    item
}
