//! What one program did after one file, and in which contexts.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::predict::sequence::table::HeapSize;
use crate::types::FileId;

/// Stands for the exit of the process where a successor is expected.
pub const END: FileId = FileId(u64::MAX);

/// How many different successors are ranked.
pub const RANKS: usize = 6;

/// How a process came to a file.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Context {
    /// A byte from each of the eight files before it, the latest first.
    pub history: [u8; 8],
    pub subject: u16,
    pub arguments: u16,
}

impl Context {
    pub fn after(self, file: FileId) -> Self {
        let history = u64::from_le_bytes(self.history) << 8 | file.0 & 0xff;
        Self { history: history.to_le_bytes(), ..self }
    }

    fn likeness(self, other: Self) -> Likeness {
        let difference = u64::from_le_bytes(self.history) ^ u64::from_le_bytes(other.history);
        Likeness {
            same_subject: self.subject == other.subject,
            shared_files: (difference.trailing_zeros() / 8) as u8,
            same_arguments: self.arguments == other.arguments,
        }
    }
}

/// How well two contexts agree. Earlier fields weigh more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Likeness {
    pub same_subject: bool,
    pub shared_files: u8,
    pub same_arguments: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Node {
    successor: FileId,
    context: Context,
    /// How often it has come true since it last failed.
    streak: u8,
    /// The successor has come under more than one subject.
    is_common: bool,
}

#[derive(Clone, Copy)]
pub struct Candidate {
    pub file: FileId,
    pub likeness: Likeness,
    pub streak: u8,
    pub is_common: bool,
}

/// Different successors, the best first.
pub type Ranking = SmallVec<[Candidate; RANKS]>;

/// Nodes, the latest first.
#[derive(Default, Serialize, Deserialize)]
pub struct Partition(SmallVec<[Node; 1]>);

impl HeapSize for Partition {
    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}

impl Partition {
    /// Orders successors by the likeness of their context to `context`, then by recency.
    pub fn rank(&self, context: Context) -> Ranking {
        let mut ranking = Ranking::new();
        for node in &self.0 {
            let likeness = node.context.likeness(context);
            let rank = ranking.iter().take_while(|better| better.likeness >= likeness).count();
            match ranking.iter().position(|known| known.file == node.successor) {
                Some(known) if known < rank => continue,
                Some(known) => drop(ranking.remove(known)),
                None if rank == RANKS => continue,
                None => ranking.truncate(RANKS - 1),
            }
            let Node { successor: file, streak, is_common, .. } = *node;
            ranking.insert(rank, Candidate { file, likeness, streak, is_common });
        }
        ranking
    }

    pub fn learn(&mut self, context: Context, successor: FileId, max_nodes: usize) {
        let is_common = self.0.iter().any(|node| {
            node.successor == successor
                && (node.is_common || node.context.subject != context.subject)
        });
        // While a file has had one successor, contexts tell nothing apart and one node serves.
        if let [only] = &mut self.0[..]
            && only.successor == successor
        {
            *only = Node { successor, context, streak: only.streak.saturating_add(1), is_common };
            return;
        }
        let mut streak = 0;
        self.0.retain(|node| {
            let is_same = node.context == context && node.successor == successor;
            if is_same {
                streak = node.streak.saturating_add(1);
            } else if node.context == context {
                node.streak = 0;
            }
            !is_same
        });
        while self.0.len() >= max_nodes {
            self.0.remove(self.most_dispensable());
        }
        self.0.insert(0, Node { successor, context, streak, is_common });
    }

    /// The oldest node whose successor a newer one also names, or else the oldest.
    fn most_dispensable(&self) -> usize {
        let mut seen = [false; 256];
        let mut repeated = self.0.len() - 1;
        for (index, node) in self.0.iter().enumerate() {
            if std::mem::replace(&mut seen[usize::from(node.successor.0 as u8)], true) {
                repeated = index;
            }
        }
        repeated
    }

    /// Returns whether anything is left.
    pub fn retain(&mut self, keep: &dyn Fn(FileId) -> bool) -> bool {
        self.0.retain(|node| node.successor == END || keep(node.successor));
        self.0.shrink_to_fit();
        !self.0.is_empty()
    }
}
