//! A trace, made ready to be replayed many times: what it leaves unsaid is filled in, and its misses,
//! which were those of the recording machine's cache, are taken out.

use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::launches::{LaunchFinder, RecordedLaunch};
use super::read_ahead;
use crate::trace::ASSUMED_SIZE;
use crate::types::{Action, Bytes, Event, FileId, FileName, PageRange, PageSet, Pid, Timestamp};

/// What one fault maps of a cached file, and so what the probes report for it.
pub const FAULT_AROUND_PAGES: u32 = 16;
/// How much of a file an open is taken to use, at most, where the trace does not say.
const MOST_ASSUMED_USE: Bytes = Bytes::mib(64);
/// The most that one system call reads.
const LONGEST_READ: Bytes = Bytes::mib(2048);
/// Leaves a timestamp room for the waits.
const LONGEST_TRACE: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

pub struct TracedFile {
    pub name: FileName,
    /// The largest that it was.
    pub size: Bytes,
    /// Its pages are faulted on, not read. A trace tells this only by the pattern of their use.
    pub is_mapped: bool,
    touched: PageSet,
    missed: PageSet,
    /// Folios that were mapped whole and are larger than a read-around.
    large_folios: PageSet,
}

pub struct Workload {
    /// From time zero on, each with the index of its launch.
    events: Vec<(Event, Option<usize>)>,
    launches: Vec<RecordedLaunch>,
    files: HashMap<FileId, TracedFile>,
    has_page_records: bool,
}

impl Workload {
    pub fn new(recorded: Vec<Event>) -> Self {
        let files = traced_files(&recorded);
        let has_page_records = files.values().any(|file| !file.touched.is_empty());
        let origin = recorded.first().map(|event| event.time).unwrap_or_default();
        let mut finder = LaunchFinder::default();
        let mut events = Vec::with_capacity(recorded.len());
        let mut time = Timestamp::default();
        for mut event in recorded {
            time = time.max(Timestamp::default() + (event.time - origin).min(LONGEST_TRACE));
            event.time = time;
            let mut assumed = None;
            match &mut event.action {
                Action::Open(opened) | Action::Exec { executable: opened, .. } => {
                    let id = opened.name.id();
                    if opened.size == ASSUMED_SIZE {
                        opened.size = files[&id].size;
                    }
                    assumed = (!has_page_records).then(|| (id, assumed_use(opened.size).into()));
                }
                Action::Touch { pages, .. } => {
                    pages.end = pages.end.min(pages.start.saturating_add(LONGEST_READ.pages()));
                }
                Action::MapUnseen(id) => {
                    assumed = files
                        .get(id)
                        .filter(|_| has_page_records)
                        .map(|file| (*id, file.unseen_use()));
                }
                _ => {}
            }
            let launch = finder.place(&event, events.len());
            let Event { pid, user, .. } = event;
            if !is_of_the_recording_machine(&event.action) {
                events.push((event, launch));
            }
            if let Some((file, pages)) = assumed {
                let pages: PageSet = pages;
                events.extend(pages.ranges().iter().map(|&pages| {
                    (Event { time, pid, user, action: Action::Touch { file, pages } }, launch)
                }));
            }
        }
        Self { events, launches: finder.finish(), files, has_page_records }
    }

    pub fn events(&self) -> &[(Event, Option<usize>)] {
        &self.events
    }

    pub fn length(&self) -> Duration {
        self.events.last().map_or(Duration::ZERO, |(event, _)| event.time - Timestamp::default())
    }

    pub fn launches(&self) -> &[RecordedLaunch] {
        &self.launches
    }

    pub fn files(&self) -> &HashMap<FileId, TracedFile> {
        &self.files
    }

    pub fn looked_up(&self) -> HashSet<&FileName> {
        let names = self.events.iter().filter_map(|(event, _)| match &event.action {
            Action::Lookup(name) | Action::Link { name, .. } => Some(name),
            _ => None,
        });
        names.collect()
    }

    pub fn has_page_records(&self) -> bool {
        self.has_page_records
    }

    /// Whether the recorded times hold much waiting for a disk already.
    pub fn was_recorded_cold(&self) -> bool {
        self.is_much(|file| file.missed.bytes())
    }

    /// Whether much may have been used without a fault, and so without a record.
    pub fn has_hidden_use(&self) -> bool {
        self.is_much(|file| file.large_folios.without(&file.touched).bytes())
    }

    fn is_much(&self, amount: impl Fn(&TracedFile) -> Bytes) -> bool {
        let touched: Bytes = self.files.values().map(|file| file.touched.bytes()).sum();
        self.files.values().map(amount).sum::<Bytes>() > touched.scaled(0.25)
    }
}

impl TracedFile {
    /// On a kernel that does not report faults, the misses are the best sign of what was used.
    fn unseen_use(&self) -> PageSet {
        if self.missed.is_empty() { assumed_use(self.size).into() } else { self.missed.clone() }
    }
}

/// What says more of the cache and the kernel that it was recorded on than of the program.
fn is_of_the_recording_machine(action: &Action) -> bool {
    matches!(
        action,
        Action::Miss { .. }
            | Action::MetadataMiss { .. }
            | Action::MapFolio { .. }
            | Action::MapUnseen(_)
    )
}

fn assumed_use(size: Bytes) -> PageRange {
    PageRange::whole(size.min(MOST_ASSUMED_USE))
}

fn traced_files(events: &[Event]) -> HashMap<FileId, TracedFile> {
    let mut files = HashMap::<FileId, TracedFile>::default();
    let mut latest_touch = HashMap::<(Pid, FileId), u32>::default();
    for event in events {
        match &event.action {
            Action::Open(opened) | Action::Exec { executable: opened, .. } => {
                let file = files.entry(opened.name.id()).or_insert_with(|| TracedFile {
                    name: opened.name.clone(),
                    size: opened.size,
                    is_mapped: false,
                    touched: PageSet::default(),
                    missed: PageSet::default(),
                    large_folios: PageSet::default(),
                });
                file.size = file.size.max(opened.size);
                latest_touch.remove(&(event.pid, opened.name.id()));
            }
            &Action::Touch { file: id, pages } => {
                let Some(file) = files.get_mut(&id) else { continue };
                let before = latest_touch.insert((event.pid, id), pages.start);
                // A reader goes forward, and faults jump about.
                file.is_mapped |= before.is_some_and(|before| pages.start < before);
                file.touched.insert(pages);
            }
            Action::Miss { file, pages, .. } => {
                files.entry(*file).and_modify(|file| file.missed.insert(*pages));
            }
            Action::MapFolio { file, pages } if pages.len() > read_ahead::MAX_PAGES => {
                files.entry(*file).and_modify(|file| file.large_folios.insert(*pages));
            }
            Action::MapUnseen(file) => {
                files.entry(*file).and_modify(|file| file.is_mapped = true);
            }
            _ => {}
        }
    }
    for file in files.values_mut().filter(|file| file.size == ASSUMED_SIZE) {
        file.size = file.size.max(Bytes::of_pages(file.touched.span().end));
    }
    files
}
