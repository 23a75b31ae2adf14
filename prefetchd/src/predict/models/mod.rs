//! The models that predict the next files from those opened so far.

use serde::{Deserialize, Serialize};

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

pub trait Model: Send {
    fn observe(&mut self, access: &Access);

    /// Appends what should follow `access`, the latest of its process, soonest first.
    /// A model that looks far ahead stops at `reach` files.
    fn predict(&mut self, access: &Access, reach: usize, predictions: &mut Vec<Prediction>);

    fn fork(&mut self, _parent: Pid, _child: Pid) {}

    fn exit(&mut self, _pid: Pid) {}

    /// Forgets every file, and every program, whose id fails `keep`.
    fn retain(&mut self, keep: &dyn Fn(FileId) -> bool);

    /// Roughly what the model holds on the heap. Takes constant time.
    fn size_bytes(&self) -> usize;

    /// What was learned, without the contexts of running processes.
    fn save(&self) -> Vec<u8>;

    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()>;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ModelKind {
    #[default]
    Auto,
    None,
    Ls,
    Pls,
    Pbs,
    Ppm,
    Pcm,
    Graph,
    Group,
}

/// The `[model]` table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ModelConfig {
    pub kind: ModelKind,
}
