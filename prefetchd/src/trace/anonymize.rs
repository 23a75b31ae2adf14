//! Takes the names out of events, so that a trace can be shared.
//!
//! Each path component, user and digest becomes a number in order of first appearance. Unlike a
//! hash, that cannot be undone by guessing. Times, sizes and the shape of the tree remain.

use std::hash::Hash;

use foldhash::HashMap;

use crate::types::{Action, Event, File, FileId, FileName, FileStamp, Scope, Uid};

#[derive(Default)]
struct Numbering<T>(HashMap<T, u32>);

impl<T: Eq + Hash> Numbering<T> {
    fn of(&mut self, value: T) -> u32 {
        let next = self.0.len() as u32;
        *self.0.entry(value).or_insert(next)
    }
}

#[derive(Default)]
pub struct Anonymizer {
    components: Numbering<Vec<u8>>,
    users: Numbering<Uid>,
    stamps: Numbering<FileStamp>,
    digests: Numbering<u16>,
    files: HashMap<FileId, FileId>,
}

impl Anonymizer {
    /// An event on a file that was never named is dropped: its id is a hash of the name.
    pub fn disguise(&mut self, mut event: Event) -> Option<Event> {
        if event.user != Uid::ROOT {
            event.user = Uid(1000 + self.users.of(event.user));
        }
        match &mut event.action {
            Action::Fork { .. } | Action::Killed | Action::Exit | Action::MetadataMiss { .. } => {}
            Action::Enter(_) => return None,
            Action::Link { name, target } => {
                self.rename(name);
                *target = *self.files.get(target)?;
            }
            Action::Found { executable: name } | Action::Lookup(name) => self.rename(name),
            Action::Open(file) => self.disguise_file(file),
            Action::Exec { executable, invocation: call } => {
                self.disguise_file(executable);
                for digest in [&mut call.subject, &mut call.arguments, &mut call.directory] {
                    *digest = self.digests.of(*digest) as u16;
                }
            }
            Action::Create(file)
            | Action::MapUnseen(file)
            | Action::MapFolio { file, .. }
            | Action::Touch { file, .. }
            | Action::Miss { file, .. } => *file = *self.files.get(file)?,
        }
        Some(event)
    }

    fn disguise_file(&mut self, file: &mut File) {
        self.rename(&mut file.name);
        file.stamp = FileStamp(self.stamps.of(file.stamp));
    }

    fn rename(&mut self, name: &mut FileName) {
        let scope = match name.scope {
            Scope::Host => Scope::Host,
            Scope::Private(stamp) => Scope::Private(FileStamp(self.stamps.of(stamp))),
            Scope::Chroot { root_len } => {
                let root = name.bytes.get(..root_len.into()).unwrap_or_default();
                Scope::Chroot { root_len: self.path(root).len() as u16 }
            }
        };
        let renamed = FileName::new(scope, self.path(&name.bytes).as_bytes());
        self.files.insert(name.id(), renamed.id());
        *name = renamed;
    }

    fn path(&mut self, path: &[u8]) -> String {
        let components = path.split(|&byte| byte == b'/').map(|component| match component {
            [] => String::new(),
            _ => self.components.of(component.to_vec()).to_string(),
        });
        components.collect::<Vec<_>>().join("/")
    }
}
