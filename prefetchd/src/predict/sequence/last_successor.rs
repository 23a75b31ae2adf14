//! Last successor: whatever followed a file last time, anywhere on the machine, will follow it
//! again. It adapts at once, and two programs that run together ruin it.

use super::model::{Access, Model, Prediction};
use super::table::{Format, Table};
use crate::types::{FileId, Probability};

const FORMAT: Format = Format { name: "ls", version: 1 };

#[derive(Default)]
pub struct LastSuccessor {
    successors: Table<FileId, FileId>,
    latest: Option<FileId>,
}

impl Model for LastSuccessor {
    fn observe(&mut self, &Access { file, .. }: &Access) {
        if let Some(previous) = self.latest.replace(file) {
            self.successors.update(previous, || file, |successor| *successor = file);
        }
    }

    fn predict(&mut self, access: &Access, _: usize, predictions: &mut Vec<Prediction>) {
        let successor = self.successors.get(&access.file);
        predictions
            .extend(successor.map(|&file| Prediction { file, chance: Probability::CERTAIN }));
    }

    fn retain(&mut self, keep: &dyn Fn(FileId) -> bool) {
        self.successors.retain(|&file, &mut successor| keep(file) && keep(successor));
        self.latest = self.latest.filter(|&file| keep(file));
    }

    fn size_bytes(&self) -> usize {
        self.successors.size_bytes()
    }

    fn save(&self) -> Vec<u8> {
        FORMAT.save(&self.successors)
    }

    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()> {
        self.successors = FORMAT.restore(saved)?;
        Ok(())
    }
}
