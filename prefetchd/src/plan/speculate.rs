//! Runs ahead of a launch that has no profile, by following its misses.
//!
//! Such a launch asks for one thing at a time, so the device has capacity to spare. Three things are
//! worth it. The libraries that an ELF file names will be loaded. A second miss among the small files
//! of a directory says that more will follow. A second miss in one part of a large file says that the
//! part is in use, and the part is as large as the device could read in the time of two misses.
//!
//! Every guess is paid for from a credit that only the launch's own reading refills, so guesses that
//! go unused end the guessing.

use std::time::Duration;

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};

use super::job::Lead;
use super::speed::Speed;
use crate::predict::Item;
use crate::types::{Bytes, DeviceClass, FileId, FileName, PageRange, PageSet, Probability, Rank};

/// What a guess is taken to be worth, against the threshold that others' load sets.
pub const CHANCE: Probability = Probability::new(0.5);
/// A file up to this size is read whole or not at all.
pub const SMALL_FILE: Bytes = Bytes::kib(256);

const FIRST_CREDIT: Bytes = Bytes::mib(8);
const BYTES_PER_SECOND: f64 = 140e6;
const SMALLEST_PART: Bytes = Bytes::kib(512);
const LARGEST_PART: Bytes = Bytes::mib(8);
/// Where a miss costs this much, one is reason enough.
const DEAR_MISS: Duration = Duration::from_millis(6);
/// A launch that has missed in more places than this is a job, and will have a profile next time.
const MAX_PLACES: usize = 16_384;

/// On a fast device a miss costs less than guessing does.
pub fn pays_on(speed: Speed) -> bool {
    speed.class != DeviceClass::Fast
}

/// What may still be read on a guess, so that the launch reads at most twice what it would have.
/// `spared` is what it would have read itself of what was `speculated`.
pub fn credit(missed: Bytes, spared: Bytes, speculated: Bytes) -> Bytes {
    (FIRST_CREDIT + missed + spared + spared).saturating_sub(speculated)
}

pub struct Miss<'a> {
    pub name: &'a FileName,
    pub size: Bytes,
    pub pages: PageRange,
    /// What each has cost the launch so far.
    pub cost: Duration,
}

/// Where one launch has missed, and what follows from it.
#[derive(Default)]
pub struct Trail {
    /// The last page missed in each file, and what has been asked for of it.
    files: HashMap<FileId, (u32, PageSet)>,
    /// Where each file's misses began.
    starts: HashMap<FileId, Vec<u32>>,
    /// Misses among the small files of one directory and ending.
    directories: HashMap<(FileId, Vec<u8>), u32>,
    programs: HashSet<FileId>,
    places: usize,
    leads: Vec<Lead>,
    items: HashMap<FileId, (FileName, Bytes, PageSet)>,
}

impl Trail {
    pub fn note_program(&mut self, name: &FileName) {
        if self.programs.insert(name.id()) {
            self.leads.push(Lead::Libraries(name.clone()));
        }
    }

    /// `usual` gives what other programs use of the file.
    pub fn note_miss(&mut self, miss: &Miss, usual: impl FnOnce() -> PageSet) {
        let file = miss.name.id();
        let is_first = !self.files.contains_key(&file);
        if self.places >= MAX_PLACES {
            return;
        }
        let (last_end, _) = self.files.entry(file).or_default();
        // The kernel's read-ahead reports one miss in many pieces, and keeps ahead of a stream.
        if std::mem::replace(last_end, miss.pages.end) == miss.pages.start && !is_first {
            return;
        }
        self.places += 1;
        let needed = if miss.cost >= DEAR_MISS { 1 } else { 2 };
        if is_first && miss.name.last_component().contains_str(".so") {
            self.note_program(miss.name);
        }
        if miss.size <= SMALL_FILE {
            let kind = (miss.name.directory().id(), ending(miss.name.last_component()).to_vec());
            let misses = self.directories.entry(kind).or_default();
            if is_first && *misses < u32::MAX {
                *misses += 1;
                if *misses >= needed {
                    *misses = u32::MAX;
                    self.leads.push(Lead::Siblings(miss.name.clone()));
                }
            }
            return;
        }
        if is_first {
            self.ask_for(miss, &usual());
        }
        let part = part_around(miss);
        let starts = self.starts.entry(file).or_default();
        starts.push(miss.pages.start);
        let nearby = starts.iter().filter(|&page| (part.start..part.end).contains(page)).count();
        // The first miss is for a header, and says nothing of the rest.
        if nearby as u32 >= needed && !is_first {
            self.ask_for(miss, &part.into());
        }
    }

    fn ask_for(&mut self, miss: &Miss, pages: &PageSet) {
        let file = miss.name.id();
        let (_, asked) = self.files.entry(file).or_default();
        let fresh = pages.without(asked);
        asked.include(&fresh);
        if !fresh.is_empty() {
            let new = || (miss.name.clone(), miss.size, PageSet::default());
            self.items.entry(file).or_insert_with(new).2.include(&fresh);
        }
    }

    pub fn has_guesses(&self) -> bool {
        !self.leads.is_empty() || !self.items.is_empty()
    }

    pub fn take_guesses(&mut self) -> (Vec<Item>, Vec<Lead>) {
        let items = self.items.drain().map(|(_, (name, size, pages))| guess(name, size, &pages));
        (items.collect(), std::mem::take(&mut self.leads))
    }
}

pub fn guess(name: FileName, size: Bytes, pages: &PageSet) -> Item {
    Item::file(name, size, pages, Rank(0), CHANCE)
}

/// From the last dot on.
pub fn ending(file_name: &[u8]) -> &[u8] {
    &file_name[file_name.rfind_byte(b'.').unwrap_or(file_name.len())..]
}

fn part_around(miss: &Miss) -> PageRange {
    let worth = Bytes((2.0 * miss.cost.as_secs_f64() * BYTES_PER_SECOND) as u64);
    let pages = 1 << worth.clamp(SMALLEST_PART, LARGEST_PART).pages().ilog2();
    let start = miss.pages.start / pages * pages;
    PageRange::new(start, start.saturating_add(pages)).intersect(PageRange::whole(miss.size))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn miss(trail: &mut Trail, path: &str, size: Bytes, page: u32, cost_ms: u64) {
        let name = FileName::host(path.as_bytes());
        let pages = PageRange::new(page, page + 4);
        let cost = Duration::from_millis(cost_ms);
        trail.note_miss(&Miss { name: &name, size, pages, cost }, PageSet::default);
    }

    #[test]
    fn the_second_small_file_of_a_kind_leads_to_its_siblings_once() {
        let mut trail = Trail::default();
        for path in ["/a/1.pyc", "/a/2.txt", "/b/3.pyc", "/a/4.pyc", "/a/5.pyc"] {
            miss(&mut trail, path, Bytes::kib(16), 0, 1);
        }
        assert_eq!(trail.take_guesses().1, [Lead::Siblings(FileName::host(b"/a/4.pyc"))]);
    }

    #[test]
    fn a_large_file_is_read_only_where_it_is_used_and_the_more_the_dearer_a_miss_is() {
        let guessed = |pages: &[u32], cost_ms| {
            let mut trail = Trail::default();
            pages.iter().for_each(|&page| miss(&mut trail, "/big", Bytes::mib(99), page, cost_ms));
            let (items, _) = trail.take_guesses();
            items.iter().map(|item| item.pages_above(Probability::NEVER).bytes()).sum::<Bytes>()
        };
        assert_eq!(guessed(&[0, 5000, 10_000, 15_000], 1), Bytes::ZERO);
        assert_eq!(guessed(&[0, 5000, 5040], 1), Bytes::kib(512));
        assert_eq!(guessed(&[0, 5000], 50), Bytes::mib(8));
    }

    #[test]
    fn unused_guesses_use_up_the_credit_and_used_ones_add_to_it() {
        assert_eq!(credit(Bytes::mib(2), Bytes::ZERO, Bytes::mib(10)), Bytes::ZERO);
        assert_eq!(credit(Bytes::mib(2), Bytes::mib(10), Bytes::mib(10)), Bytes::mib(20));
    }
}
