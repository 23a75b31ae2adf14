//! What every sequence model takes and gives.

use crate::types::{FileId, Invocation, Pid, Probability, ProgramId, Uid};

/// One process opening or executing one file.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub pid: Pid,
    pub user: Uid,
    /// After an exec, the new program.
    pub program: ProgramId,
    pub invocation: Invocation,
    pub file: FileId,
    pub is_exec: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Prediction {
    pub file: FileId,
    pub chance: Probability,
}

/// What a model's paper has the cache do with its predictions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    /// Each goes to the front, as if used. That rescues one that was about to be evicted.
    Front,
    /// One that is absent goes to the front; one that is cached stays where it is.
    FrontIfAbsent,
    /// They come along with a demand fetch, and wait at the cold end.
    ColdEndOnMiss,
}

pub trait Model: Send {
    fn observe(&mut self, access: &Access);

    /// Appends what should follow `access`, the latest of its process, soonest first.
    /// A model that looks far ahead stops at `reach` files.
    fn predict(&mut self, access: &Access, reach: usize, predictions: &mut Vec<Prediction>);

    fn placement(&self) -> Placement {
        Placement::Front
    }

    fn fork(&mut self, _parent: Pid, _child: Pid) {}

    fn exit(&mut self, _pid: Pid) {}

    /// Forgets every file, and every program, whose id fails `keep`.
    fn retain(&mut self, keep: &dyn Fn(FileId) -> bool);

    /// Roughly what the model holds on the heap. Takes constant time.
    fn size_bytes(&self) -> usize;

    /// What was learned, without the contexts of running processes.
    fn save(&self) -> Vec<u8>;

    /// Refuses what another model or a later version saved, and then changes nothing.
    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()>;
}
