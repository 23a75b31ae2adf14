//! Program-based successors (Yeh, Long and Brandt, 2001).
//!
//! The scheduler shuffles the machine's stream, but not one process's. So each file keeps, for
//! each program that used it, what that program used next: all of it in `pbs`, only the latest
//! in `pls`. Programs and successors that were not seen for longest make way for new ones.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::model::{Access, Model, Prediction};
use super::table::{Format, Processes, Table};
use crate::config::{PbsConfig, PlsConfig};
use crate::types::{FileId, Pid, Probability, ProgramId, Uid};

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Owner {
    program: ProgramId,
    user: Option<Uid>,
}

/// A file's ⟨program, successor⟩ pairs, the latest first.
type Pairs = SmallVec<[(Owner, FileId); 1]>;

pub struct ProgramSuccessors {
    format: Format,
    programs_per_file: usize,
    successors_per_program: usize,
    per_user: bool,
    files: Table<FileId, Pairs>,
    latest: Processes<(Owner, FileId)>,
}

impl ProgramSuccessors {
    pub fn last(config: PlsConfig) -> Self {
        Self {
            format: Format { name: "pls", version: 1 },
            programs_per_file: config.programs_per_file.get(),
            successors_per_program: 1,
            per_user: config.per_user,
            files: Table::default(),
            latest: Processes::default(),
        }
    }

    pub fn lists(PbsConfig { programs_per_file, per_user, successors }: PbsConfig) -> Self {
        Self {
            format: Format { name: "pbs", version: 1 },
            successors_per_program: successors.get(),
            ..Self::last(PlsConfig { programs_per_file, per_user })
        }
    }

    fn owner(&self, access: &Access) -> Owner {
        Owner { program: access.program, user: self.per_user.then_some(access.user) }
    }

    fn link(&mut self, owner: Owner, file: FileId, successor: FileId) {
        self.files.update(file, Pairs::new, |pairs| {
            // A program's pairs stay side by side, and move to the front together.
            let start = pairs.iter().position(|pair| pair.0 == owner).unwrap_or(pairs.len());
            let held = pairs[start..].iter().take_while(|pair| pair.0 == owner).count();
            pairs[..start + held].rotate_right(held);
            match pairs[..held].iter().position(|pair| pair.1 == successor) {
                Some(index) => pairs[..=index].rotate_right(1),
                None => {
                    pairs.drain(held.min(self.successors_per_program - 1)..held);
                    pairs.insert(0, (owner, successor));
                }
            }
            if held == 0 {
                let programs = pairs.chunk_by(|a, b| a.0 == b.0).take(self.programs_per_file);
                pairs.truncate(programs.map(<[_]>::len).sum());
            }
        });
    }
}

impl Model for ProgramSuccessors {
    fn observe(&mut self, access: &Access) {
        let owner = self.owner(access);
        if let Some((previous_owner, previous)) = self.latest.put(access.pid, (owner, access.file))
            && previous_owner == owner
            && !access.is_exec
        {
            self.link(owner, previous, access.file);
        }
    }

    fn predict(&mut self, access: &Access, _: usize, predictions: &mut Vec<Prediction>) {
        let owner = self.owner(access);
        let Some(pairs) = self.files.get(&access.file) else { return };
        let Some(list) = pairs.chunk_by(|a, b| a.0 == b.0).find(|list| list[0].0 == owner) else {
            return;
        };
        // The paper gives no chances. Each successor counts half as much as the next more recent.
        let mut share = 0.5 / (1.0 - 0.5f32.powi(list.len() as i32));
        for &(_, file) in list {
            predictions.push(Prediction { file, chance: Probability::new(share) });
            share /= 2.0;
        }
    }

    fn fork(&mut self, _parent: Pid, child: Pid) {
        self.exit(child);
    }

    fn exit(&mut self, pid: Pid) {
        self.latest.pop(&pid);
    }

    fn retain(&mut self, keep: &dyn Fn(FileId) -> bool) {
        let keep_pair = |&(owner, file): &(Owner, FileId)| keep(owner.program.0) && keep(file);
        self.files.retain(|&file, pairs| {
            pairs.retain(|pair| keep_pair(pair));
            pairs.shrink_to_fit();
            keep(file) && !pairs.is_empty()
        });
        self.latest.retain(|_, pair| keep_pair(pair));
    }

    fn size_bytes(&self) -> usize {
        self.files.size_bytes() + self.latest.size_bytes()
    }

    fn save(&self) -> Vec<u8> {
        self.format.save(&self.files)
    }

    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()> {
        self.files = self.format.restore(saved)?;
        Ok(())
    }
}
