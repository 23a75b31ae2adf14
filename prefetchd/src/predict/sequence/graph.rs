//! The probability graph (Griffioen and Appleton, 1994).
//!
//! Each open adds an arc from each of the `lookahead` files before it in the machine's stream.
//! A file's chance is its share of the arcs that leave the current file, so a longer lookahead
//! needs a lower minimum chance.

use std::collections::VecDeque;

use smallvec::SmallVec;

use super::model::{Access, Model, Placement, Prediction};
use super::table::{Format, Table};
use crate::config::GraphConfig;
use crate::types::{FileId, Probability};

const FORMAT: Format = Format { name: "graph", version: 1 };

/// A file's weights halve when they add up to this. The paper leaves ageing open.
const MAX_WEIGHT: u32 = 4096;

type Arcs = SmallVec<[(FileId, u16); 1]>;

fn total_weight(arcs: &Arcs) -> u32 {
    arcs.iter().map(|&(_, weight)| u32::from(weight)).fold(0, u32::saturating_add)
}

fn strengthen(arcs: &mut Arcs, target: FileId) {
    if total_weight(arcs) >= MAX_WEIGHT {
        arcs.retain(|(_, weight)| {
            *weight /= 2;
            *weight > 0
        });
    }
    match arcs.iter_mut().find(|(file, _)| *file == target) {
        Some((_, weight)) => *weight += 1,
        None => arcs.push((target, 1)),
    }
}

pub struct Graph {
    config: GraphConfig,
    nodes: Table<FileId, Arcs>,
    window: VecDeque<FileId>,
}

impl Graph {
    pub fn new(config: GraphConfig) -> Self {
        Self { config, nodes: Table::default(), window: VecDeque::new() }
    }
}

impl Model for Graph {
    fn observe(&mut self, access: &Access) {
        for &earlier in &self.window {
            self.nodes.update(earlier, Arcs::new, |arcs| strengthen(arcs, access.file));
        }
        self.window.push_front(access.file);
        self.window.truncate(self.config.lookahead.get());
    }

    fn predict(&mut self, access: &Access, _: usize, predictions: &mut Vec<Prediction>) {
        let Some(arcs) = self.nodes.get(&access.file) else { return };
        let total = total_weight(arcs) as f32;
        let all = arcs.iter().map(|&(file, weight)| Prediction {
            file,
            chance: Probability::new(f32::from(weight) / total),
        });
        predictions.extend(all.filter(|prediction| prediction.chance >= self.config.min_chance));
    }

    fn placement(&self) -> Placement {
        if self.config.rescue { Placement::Front } else { Placement::FrontIfAbsent }
    }

    fn retain(&mut self, keep: &dyn Fn(FileId) -> bool) {
        self.nodes.retain(|&file, arcs| {
            arcs.retain(|&mut (target, _)| keep(target));
            arcs.shrink_to_fit();
            keep(file) && !arcs.is_empty()
        });
        self.window.retain(|&file| keep(file));
    }

    fn size_bytes(&self) -> usize {
        self.nodes.size_bytes()
    }

    fn save(&self) -> Vec<u8> {
        FORMAT.save(&self.nodes)
    }

    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()> {
        self.nodes = FORMAT.restore(saved)?;
        Ok(())
    }
}
