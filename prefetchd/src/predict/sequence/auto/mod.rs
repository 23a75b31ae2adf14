//! The default model: a partitioned context model for each program, chained far ahead.
//!
//! Each process is followed on its own, as in Yeh's models. Each program and file has a bounded
//! partition, as in Kroeger's, whose nodes pair a successor with the context it came in: the
//! script being run, and the eight files before. The successor whose context agrees best with the
//! present one ranks first. Ties go to the latest, so with no agreement at all this is the
//! program's last successor. Feeding the best guess back in walks on ahead, and the chances
//! multiply along the way.
//!
//! Three things cover what a process's own past cannot. A program that is new to a file borrows
//! from the first program that used it. A file that is new altogether is taken to stand in for
//! the one expected, as one source file does for another. And a child's exec counts as a step of
//! its parent, which therefore knows that `as` comes after `cc1`.

mod odds;
mod partition;

use serde::{Deserialize, Serialize};

use self::odds::Odds;
use self::partition::{Context, END, Partition, Ranking};
use super::model::{Access, Model, Prediction};
use super::table::{Format, HeapSize, Processes, Table};
use crate::config::AutoConfig;
use crate::types::{FileId, Pid, Probability, ProgramId};

const FORMAT: Format = Format { name: "auto", version: 1 };

/// The trust in another program's partition.
const BORROWED: Probability = Probability::new(0.5);

/// The trust that a process returns to its old path after a new file. It is below the daemon's
/// default threshold, because the new file may be another script.
const REJOINS: Probability = Probability::new(0.25);

/// How many ancestors are asked for their next step.
const ANCESTORS: usize = 3;

/// Where a program is in its run.
#[derive(Clone, Copy)]
struct Position {
    program: ProgramId,
    file: FileId,
    context: Context,
}

impl Position {
    fn start(access: &Access) -> Self {
        let (subject, arguments) = (access.invocation.subject, access.invocation.arguments);
        let context = Context { history: [0; 8], subject, arguments };
        Self { program: access.program, file: access.file, context }
    }

    fn then(self, file: FileId) -> Self {
        Self { file, context: self.context.after(self.file), ..self }
    }
}

#[derive(Clone, Copy)]
struct Process {
    position: Position,
    /// Where it would be, had it done as expected when there last was an expectation.
    expected: Option<Position>,
    parent: Option<Pid>,
    /// It still runs its parent's program.
    is_copy: bool,
}

/// The partition of the first program to use a file. Most files have no other.
#[derive(Serialize, Deserialize)]
struct FirstUse {
    program: ProgramId,
    partition: Partition,
}

impl HeapSize for FirstUse {
    fn heap_bytes(&self) -> usize {
        self.partition.heap_bytes()
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Learned {
    first_uses: Table<FileId, FirstUse>,
    other_uses: Table<(FileId, ProgramId), Partition>,
    odds: Odds,
}

impl Learned {
    /// Records that `successor` came after `at`, and returns what had been expected.
    fn learn(&mut self, at: Position, successor: FileId, max_nodes: usize) -> Option<FileId> {
        let mut teach = |partition: &mut Partition| {
            let ranking = partition.rank(at.context);
            self.odds.score(&ranking, successor);
            partition.learn(at.context, successor, max_nodes);
            ranking.first().map(|best| best.file)
        };
        let new = || FirstUse { program: at.program, partition: Partition::default() };
        let if_first = |first: &mut FirstUse| {
            (first.program == at.program).then(|| teach(&mut first.partition))
        };
        self.first_uses.update(at.file, new, if_first).unwrap_or_else(|| {
            self.other_uses.update((at.file, at.program), Partition::default, teach)
        })
    }

    /// The candidates after `at`, and how far to trust their source.
    fn rank(&self, at: Position) -> Option<(Ranking, Probability)> {
        let first = self.first_uses.get(&at.file);
        let own = first.filter(|first| first.program == at.program).map(|first| &first.partition);
        match own.or_else(|| self.other_uses.get(&(at.file, at.program))) {
            Some(own) => Some((own.rank(at.context), Probability::CERTAIN)),
            None => Some((first?.partition.rank(at.context), BORROWED)),
        }
    }
}

pub struct Auto {
    config: AutoConfig,
    learned: Learned,
    processes: Processes<Process>,
}

impl Auto {
    pub fn new(config: AutoConfig) -> Self {
        Self { config, learned: Learned::default(), processes: Processes::default() }
    }

    /// Moves a process on to `file`, if it is known to run `program`.
    fn advance(&mut self, pid: Pid, program: ProgramId, file: FileId) -> Option<()> {
        let process = self.processes.get_mut(&pid).filter(|p| p.position.program == program)?;
        let at = process.position;
        if file != at.file {
            let expected = self.learned.learn(at, file, self.config.partition_nodes.get());
            process.expected = expected.map(|file| at.then(file)).or(process.expected);
            process.position = at.then(file);
        }
        Some(())
    }

    /// Follows the best guess from `at`, noting its rivals too, until `out` holds `limit` files.
    fn walk(
        &self,
        mut at: Position,
        mut trust: Probability,
        limit: usize,
        out: &mut Vec<Prediction>,
    ) {
        // A loop yields nothing new, so steps are counted too.
        for _ in out.len()..limit {
            let Some((ranking, source)) = self.learned.rank(at) else { return };
            let chance_of = |rank| trust * source * self.learned.odds.chance(&ranking, rank);
            for (rank, candidate) in ranking.iter().enumerate() {
                let (file, chance) = (candidate.file, chance_of(rank));
                if file == END || chance < self.config.threshold {
                    continue;
                }
                match out.iter().position(|known| known.file == file) {
                    Some(known) => out[known].chance = out[known].chance.max(chance),
                    None if out.len() < limit => out.push(Prediction { file, chance }),
                    None => return,
                }
            }
            let Some(best) = ranking.first() else { return };
            (at, trust) = (at.then(best.file), chance_of(0));
            if trust < self.config.threshold {
                return;
            }
        }
    }
}

impl Model for Auto {
    fn observe(&mut self, access: &Access) {
        if !access.is_exec && self.advance(access.pid, access.program, access.file).is_some() {
            return;
        }
        let before = self.processes.peek(&access.pid).copied();
        let parent = before.and_then(|before| before.parent);
        if let Some(before) = before.filter(|_| access.is_exec) {
            let launcher = parent.filter(|_| before.is_copy).unwrap_or(access.pid);
            self.advance(launcher, before.position.program, access.file);
        }
        let position = Position::start(access);
        let process = Process { position, expected: None, parent, is_copy: false };
        self.processes.put(access.pid, process);
    }

    fn predict(&mut self, access: &Access, reach: usize, predictions: &mut Vec<Prediction>) {
        let Some(process) = self.processes.peek(&access.pid) else { return };
        let mut found = Vec::with_capacity(reach.min(64));
        let own_reach = reach - reach / 3;
        self.walk(process.position, Probability::CERTAIN, own_reach, &mut found);
        if let Some(expected) = process.expected {
            self.walk(expected, REJOINS, own_reach, &mut found);
        }
        let parent_of = |child: &&Process| self.processes.peek(&child.parent?);
        for ancestor in std::iter::successors(Some(process), parent_of).skip(1).take(ANCESTORS) {
            let limit = reach.min(found.len() + 3);
            self.walk(ancestor.position, Probability::CERTAIN, limit, &mut found);
        }
        predictions.append(&mut found);
    }

    fn fork(&mut self, parent: Pid, child: Pid) {
        match self.processes.peek(&parent) {
            Some(&original) => {
                let copy = Process { parent: Some(parent), is_copy: true, ..original };
                self.processes.put(child, copy)
            }
            None => self.processes.pop(&child),
        };
    }

    fn exit(&mut self, pid: Pid) {
        if let Some(process) = self.processes.pop(&pid).filter(|process| !process.is_copy) {
            self.learned.learn(process.position, END, self.config.partition_nodes.get());
        }
    }

    fn retain(&mut self, keep: &dyn Fn(FileId) -> bool) {
        let Learned { first_uses, other_uses, .. } = &mut self.learned;
        first_uses.retain(|&file, first| {
            keep(file) && keep(first.program.0) && first.partition.retain(keep)
        });
        other_uses.retain(|&(file, program), partition| {
            keep(file) && keep(program.0) && partition.retain(keep)
        });
        self.processes.retain(|_, p| keep(p.position.file) && keep(p.position.program.0));
    }

    fn size_bytes(&self) -> usize {
        let Learned { first_uses, other_uses, .. } = &self.learned;
        first_uses.size_bytes() + other_uses.size_bytes() + self.processes.size_bytes()
    }

    fn save(&self) -> Vec<u8> {
        FORMAT.save(&self.learned)
    }

    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()> {
        self.learned = FORMAT.restore(saved)?;
        Ok(())
    }
}
