//! The names behind file ids.
//!
//! Everything else that is learned refers to files by id, so dropping a name here is how the
//! whole model is held to its limits.

use std::collections::hash_map;

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

use super::fairness::{self, Claim};
use crate::types::{Bytes, File, FileId, FileName, FileStamp, Uid};

/// The owner of a file that several users have used. No single user can flood this account.
const SHARED: Uid = Uid(u32::MAX);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Known {
    pub name: FileName,
    pub size: Bytes,
    pub stamp: FileStamp,
    pub owner: Uid,
    pub executed: bool,
    /// The table's count of uses, at this file's latest.
    pub last_use: u64,
}

impl Known {
    /// Whether it is a program or a library.
    pub fn is_code(&self) -> bool {
        self.executed || self.name.last_component().split_str(".").skip(1).any(|it| it == b"so")
    }

    fn size_bytes(&self) -> usize {
        // The key, the table's slack, and the header of the name's allocation.
        size_of::<Self>() + 48 + self.name.bytes.len()
    }
}

#[derive(Default)]
pub struct Files {
    files: HashMap<FileId, Known>,
    /// Names that may never come back, and have not been used since that was suspected.
    transient: HashSet<FileId>,
    uses: u64,
    size_bytes: usize,
}

impl Files {
    pub fn get(&self, id: FileId) -> Option<&Known> {
        self.files.get(&id)
    }

    pub fn contains(&self, id: FileId) -> bool {
        self.files.contains_key(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (FileId, &Known)> {
        self.files.iter().map(|(&id, known)| (id, known))
    }

    pub fn len(&self) -> usize {
        self.files.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.size_bytes
    }

    pub fn note_file(&mut self, file: &File, user: Uid, executed: bool) -> FileId {
        let id = file.name.id();
        let known = self.note(id, &file.name, user);
        known.size = file.size;
        known.stamp = file.stamp;
        known.executed |= executed;
        id
    }

    pub fn note_name(&mut self, name: &FileName, user: Uid, executed: bool) -> FileId {
        let id = name.id();
        self.note(id, name, user).executed |= executed;
        id
    }

    fn note(&mut self, id: FileId, name: &FileName, user: Uid) -> &mut Known {
        self.uses = self.uses.saturating_add(1);
        self.transient.remove(&id);
        let known = self.files.entry(id).or_insert_with(|| {
            let known = Known {
                name: name.clone(),
                size: Bytes::ZERO,
                stamp: FileStamp::default(),
                owner: user,
                executed: false,
                last_use: 0,
            };
            self.size_bytes += known.size_bytes();
            known
        });
        known.last_use = self.uses;
        if known.owner != user {
            known.owner = SHARED;
        }
        known
    }

    pub fn suspect(&mut self, files: impl IntoIterator<Item = FileId>) {
        self.transient.extend(files.into_iter().filter(|file| self.files.contains_key(file)));
    }

    /// The suspects, once there are enough to be worth a pass over every table.
    pub fn take_transient(&mut self) -> Option<HashSet<FileId>> {
        let is_due = self.transient.len() > 16 + self.files.len() / 16;
        is_due.then(|| std::mem::take(&mut self.transient))
    }

    /// Adds a stored entry, unless the file has been seen since.
    pub fn adopt(&mut self, known: Known) {
        if let hash_map::Entry::Vacant(slot) = self.files.entry(known.name.id()) {
            self.uses = self.uses.max(known.last_use);
            self.size_bytes += known.size_bytes();
            slot.insert(known);
        }
    }

    /// Returns the files that failed `keep`.
    pub fn retain(&mut self, keep: impl Fn(FileId, &Known) -> bool) -> HashSet<FileId> {
        let failed =
            self.iter().filter(|&(id, known)| !keep(id, known)).map(|(id, _)| id).collect();
        self.remove(&failed);
        failed
    }

    fn remove(&mut self, files: &HashSet<FileId>) {
        let removed = files.iter().filter_map(|id| self.files.remove(id));
        self.size_bytes -= removed.map(|known| known.size_bytes()).sum::<usize>();
        self.files.shrink_to_fit();
        self.transient.retain(|file| !files.contains(file));
    }

    /// Drops files and returns them: those of least `worth`, then those unused for longest.
    ///
    /// A quarter goes at once, because every table is swept afterwards.
    pub fn evict<W: Ord + Copy>(&mut self, worth: impl Fn(FileId) -> W) -> HashSet<FileId> {
        let claims = self.iter().map(|(id, known)| Claim {
            owner: known.owner,
            size_bytes: known.size_bytes(),
            worth: (worth(id), known.last_use),
            key: id,
        });
        let victims: HashSet<_> =
            fairness::victims(claims, self.size_bytes.div_ceil(4)).into_iter().collect();
        self.remove(&victims);
        victims
    }
}
