//! The baseline: predicts nothing.

use super::model::{Access, Model, Prediction};
use super::table::Format;
use crate::types::FileId;

const FORMAT: Format = Format { name: "none", version: 1 };

pub struct NoModel;

impl Model for NoModel {
    fn observe(&mut self, _: &Access) {}

    fn predict(&mut self, _: &Access, _: usize, _: &mut Vec<Prediction>) {}

    fn retain(&mut self, _: &dyn Fn(FileId) -> bool) {}

    fn size_bytes(&self) -> usize {
        0
    }

    fn save(&self) -> Vec<u8> {
        FORMAT.save(&())
    }

    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()> {
        FORMAT.restore(saved)
    }
}
