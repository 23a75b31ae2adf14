//! What is known of each command beyond its launch: its working set, and the order of its streams.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::working_set::{CachedChunks, DataFile, WorkingSet};
use crate::types::{Bytes, FileId, LaunchKey, Lru, PageRange};

/// A smaller file is no stream and no part of a working set: a profile or a guess serves it as well.
pub const LARGE_FILE: Bytes = Bytes::mib(8);

/// A file joins a working set after reads at this many places. One that is read through once, as
/// by a backup, never does.
const SCATTERED_READS: u32 = 32;
/// Of files that have not come so far yet.
const MAX_CANDIDATES: usize = 256;
const MAX_SERVICES: usize = 256;
/// A command that streams more files than this is taken for a backup, and their order is dropped.
const MAX_STREAMED_FILES: usize = 256;
/// What a chunk takes in a B-tree whose nodes are half full.
const BYTES_PER_CHUNK: usize = 12;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub working_set: WorkingSet,
    /// For each file that it has streamed, the one that it streamed next.
    pub next_streams: BTreeMap<FileId, FileId>,
}

impl Service {
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        let streamed = self.next_streams.iter().flat_map(|(&file, &next)| [file, next]);
        self.working_set.files.keys().copied().chain(streamed)
    }

    pub fn has_streamed(&self, file: FileId) -> bool {
        self.next_streams.iter().any(|(&before, &next)| before == file || next == file)
    }

    fn size_bytes(&self) -> usize {
        let files = self.working_set.files.len() * size_of::<(FileId, DataFile)>();
        let streams = self.next_streams.len() * size_of::<[FileId; 2]>();
        2 * (size_of::<Self>() + files + streams) + self.working_set.chunk_count() * BYTES_PER_CHUNK
    }
}

#[derive(Default)]
struct Candidate {
    file: DataFile,
    scattered_reads: u32,
}

#[derive(Default)]
pub struct Services {
    services: Lru<LaunchKey, Service, MAX_SERVICES>,
    candidates: Lru<(LaunchKey, FileId), Candidate, MAX_CANDIDATES>,
    /// Where the latest read of each file ended.
    ends: Lru<FileId, u32, MAX_CANDIDATES>,
    /// At least what the services take. It is counted anew only once it is too large.
    most_bytes: usize,
}

impl Services {
    pub fn get(&self, key: LaunchKey) -> Option<&Service> {
        self.services.peek(&key)
    }

    /// The least recently used first.
    pub fn iter(&self) -> impl Iterator<Item = (LaunchKey, &Service)> {
        self.services.iter().rev().map(|(&key, service)| (key, service))
    }

    pub fn size_bytes(&self) -> usize {
        self.most_bytes
    }

    pub fn data_file(&self, key: LaunchKey, file: FileId) -> Option<&DataFile> {
        self.get(key)?.working_set.files.get(&file)
    }

    /// Returns the file, if it is now in the working set.
    pub fn note_read(
        &mut self,
        key: LaunchKey,
        file: FileId,
        pages: PageRange,
        has_writers: bool,
    ) -> Option<&DataFile> {
        if self.ends.put(file, pages.end) == Some(pages.start) {
            return None;
        }
        if self.data_file(key, file).is_none() {
            let candidate = self.candidates.get_or_insert_mut((key, file), Candidate::default);
            candidate.scattered_reads += 1;
            if candidate.scattered_reads < SCATTERED_READS {
                candidate.file.note_read(pages.start);
                return None;
            }
            let data = self.candidates.pop(&(key, file))?.file;
            self.change(key, |service| _ = service.working_set.files.insert(file, data));
        }
        let service = self.services.get_mut(&key)?;
        let data = service.working_set.files.get_mut(&file)?;
        let before = data.chunks.len();
        data.has_writers |= has_writers;
        data.note_read(pages.start);
        self.most_bytes += (data.chunks.len() - before) * BYTES_PER_CHUNK;
        Some(data)
    }

    pub fn note_cached(&mut self, key: LaunchKey, file: FileId, cached: &CachedChunks) {
        if self.data_file(key, file).is_some() {
            self.change(key, |service| {
                service.working_set.files.entry(file).and_modify(|data| data.note_cached(cached));
            });
        }
    }

    pub fn note_next_stream(&mut self, key: LaunchKey, file: FileId, next: FileId) {
        self.change(key, |service| {
            service.next_streams.insert(file, next);
            if service.next_streams.len() > MAX_STREAMED_FILES {
                service.next_streams.clear();
            }
        });
    }

    pub fn remove(&mut self, key: LaunchKey) -> Option<Service> {
        self.services.pop(&key)
    }

    /// What has been learned here is kept.
    pub fn adopt(&mut self, key: LaunchKey, other: Service) {
        self.change(key, |service| {
            for (file, data) in other.working_set.files {
                service.working_set.files.entry(file).or_insert(data);
            }
            for (file, next) in other.next_streams {
                service.next_streams.entry(file).or_insert(next);
            }
        });
    }

    fn change(&mut self, key: LaunchKey, change: impl FnOnce(&mut Service)) {
        let before = self.get(key).map_or(0, Service::size_bytes);
        let service = self.services.get_or_insert_mut(key, Service::default);
        change(service);
        self.most_bytes += service.size_bytes().saturating_sub(before);
    }

    /// The largest service gives way, so that no other can push a small one out.
    pub fn hold_to(&mut self, room_bytes: usize) {
        if self.most_bytes > room_bytes {
            self.count();
        }
        while self.most_bytes > room_bytes {
            let services = self.services.iter_mut();
            let Some((&key, largest)) = services.max_by_key(|(_, it)| it.size_bytes()) else {
                return;
            };
            match largest.working_set.chunk_count() {
                0 => _ = self.services.pop(&key),
                chunks => largest.working_set.cut_to(chunks * 3 / 4),
            }
            self.count();
        }
    }

    pub fn retain(&mut self, keep: impl Fn(LaunchKey, &Service) -> bool) {
        self.services.retain(|&key, service| keep(key, service));
        self.count();
    }

    pub fn retain_files(&mut self, keep: impl Fn(FileId) -> bool) {
        for (_, service) in self.services.iter_mut() {
            service.working_set.files.retain(|&file, _| keep(file));
            service.next_streams.retain(|&file, next| keep(file) && keep(*next));
        }
        self.retain(|key, service| keep(key.program.0) && service.files().next().is_some());
    }

    fn count(&mut self) {
        self.most_bytes = self.iter().map(|(_, service)| service.size_bytes()).sum();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::{Invocation, ProgramId, Uid};

    fn key(program: u64) -> LaunchKey {
        let program = ProgramId(FileId(program));
        LaunchKey { program, invocation: Invocation::default(), user: Uid::ROOT }
    }

    fn read(services: &mut Services, program: u64, starts: impl Iterator<Item = u32>) {
        for start in starts {
            services.note_read(key(program), FileId(9), PageRange::new(start, start + 32), false);
            services.hold_to(20_000);
        }
    }

    #[test]
    fn a_file_that_is_read_in_order_is_no_working_set() {
        let mut services = Services::default();
        read(&mut services, 1, (0..100_000).step_by(32));
        read(&mut services, 2, (0..100_000).step_by(1000));
        assert!(services.get(key(1)).is_none() && services.get(key(2)).is_some());
    }

    #[test]
    fn a_huge_working_set_stays_within_its_room_and_leaves_a_small_one_alone() {
        let mut services = Services::default();
        read(&mut services, 1, (0..100).map(|chunk| chunk * 256));
        read(&mut services, 2, (0..100_000).map(|chunk| chunk * 256));
        let chunks = |program| services.get(key(program)).unwrap().working_set.chunk_count();
        assert_eq!(chunks(1), 100);
        assert!((500..20_000 / BYTES_PER_CHUNK).contains(&chunks(2)));
    }
}
