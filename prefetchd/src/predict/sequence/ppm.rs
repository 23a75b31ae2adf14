//! The finite multi-order context model (Kroeger, 1996): `ppm`, and `pcm` when partitioned.
//!
//! A trie counts every run of up to `order` + 1 files in the machine's stream. The runs that end
//! at the latest file are the current contexts. Each predicts those of its children whose
//! count / (its own count - 1) reaches the threshold. Order 0, plain popularity, is ignored.
//!
//! A partition is a first-order node with all below it. In `pcm` it has a fixed size: when full
//! it halves its counts and drops those that reach zero, which also lets old habits fade.

use serde::{Deserialize, Serialize};
use smallvec::{SmallVec, smallvec};

use super::model::{Access, Model, Prediction};
use super::table::{Format, HeapSize, Table};
use crate::config::{PcmConfig, PpmConfig};
use crate::types::{FileId, Probability};

/// A partition also halves at this count. The paper's `ppm` counts without end, and so would
/// neither adapt nor stop growing.
const MAX_COUNT: u16 = 4096;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Node {
    file: FileId,
    count: u16,
    depth: u8,
}

/// Nodes in preorder, so the first-order node leads.
#[derive(Serialize, Deserialize)]
struct Partition(SmallVec<[Node; 3]>);

impl HeapSize for Partition {
    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}

impl Partition {
    fn new(file: FileId) -> Self {
        Self(smallvec![Node { file, count: 0, depth: 0 }])
    }

    fn children(&self, parent: usize) -> impl Iterator<Item = (usize, &Node)> {
        let depth = self.0[parent].depth;
        (self.0.iter().enumerate().skip(parent + 1))
            .take_while(move |(_, node)| node.depth > depth)
            .filter(move |(_, node)| node.depth - 1 == depth)
    }

    fn child(&self, parent: usize, file: FileId) -> Option<usize> {
        self.children(parent).find(|(_, node)| node.file == file).map(|(index, _)| index)
    }

    /// The node that `path` leads to from the first-order node.
    fn find(&self, path: &[FileId]) -> Option<usize> {
        self.0.first()?;
        path.iter().try_fold(0, |parent, &file| self.child(parent, file))
    }

    fn count_visit(&mut self) {
        if self.0.first().is_some_and(|root| root.count >= MAX_COUNT) {
            self.halve();
        }
        if let Some(root) = self.0.first_mut() {
            root.count += 1;
        }
    }

    fn count_successor(&mut self, context: &[FileId], file: FileId, max_nodes: usize) {
        let Some(mut parent) = self.find(context) else { return };
        if let Some(child) = self.child(parent, file) {
            self.0[child].count = self.0[child].count.saturating_add(1);
            return;
        }
        if self.0.len() >= max_nodes {
            self.halve();
            match self.find(context) {
                Some(moved) if self.0.len() < max_nodes => parent = moved,
                _ => return,
            }
        }
        self.0.insert(parent + 1, Node { file, count: 1, depth: context.len() as u8 + 1 });
    }

    fn halve(&mut self) {
        self.0.iter_mut().for_each(|node| node.count /= 2);
        self.prune(|node| node.depth == 0 || node.count > 0);
    }

    /// Drops each node that fails `keep`, with all below it.
    fn prune(&mut self, keep: impl Fn(&Node) -> bool) {
        let mut cut_depth = None;
        self.0.retain(|node| {
            if cut_depth.is_none_or(|depth| node.depth <= depth) {
                cut_depth = (!keep(node)).then_some(node.depth);
            }
            cut_depth.is_none()
        });
    }
}

pub struct ContextTrie {
    format: Format,
    order: usize,
    threshold: Probability,
    partition_nodes: usize,
    partitions: Table<FileId, Partition>,
    /// The last `order` files, oldest first. Each of its tails is a current context.
    recent: Vec<FileId>,
}

impl ContextTrie {
    pub fn whole(config: PpmConfig) -> Self {
        Self {
            format: Format { name: "ppm", version: 1 },
            order: config.order.get(),
            threshold: config.threshold,
            partition_nodes: usize::MAX,
            partitions: Table::default(),
            recent: Vec::new(),
        }
    }

    pub fn partitioned(PcmConfig { order, threshold, partition_nodes }: PcmConfig) -> Self {
        Self {
            format: Format { name: "pcm", version: 1 },
            partition_nodes: partition_nodes.get(),
            ..Self::whole(PpmConfig { order, threshold })
        }
    }
}

impl Model for ContextTrie {
    fn observe(&mut self, &Access { file, .. }: &Access) {
        for (index, &first) in self.recent.iter().enumerate() {
            let rest = &self.recent[index + 1..];
            let count = |p: &mut Partition| p.count_successor(rest, file, self.partition_nodes);
            self.partitions.update(first, || Partition::new(first), count);
        }
        self.partitions.update(file, || Partition::new(file), Partition::count_visit);
        self.recent.push(file);
        if self.recent.len() > self.order {
            self.recent.remove(0);
        }
    }

    fn predict(&mut self, access: &Access, _: usize, predictions: &mut Vec<Prediction>) {
        // Once other processes have moved the stream on, only the first order is still known.
        let is_current = self.recent.last().is_none_or(|&latest| latest == access.file);
        let recent = if is_current { &self.recent } else { std::slice::from_ref(&access.file) };
        let start = predictions.len();
        for (index, first) in recent.iter().enumerate() {
            let Some(partition) = self.partitions.get(first) else { continue };
            let Some(context) = partition.find(&recent[index + 1..]) else { continue };
            let visits = f32::from(partition.0[context].count.max(2) - 1);
            for (_, &Node { file, count, .. }) in partition.children(context) {
                let chance = Probability::new(f32::from(count) / visits);
                if chance < self.threshold {
                    continue;
                }
                match predictions[start..].iter_mut().find(|known| known.file == file) {
                    Some(known) => known.chance = known.chance.max(chance),
                    None => predictions.push(Prediction { file, chance }),
                }
            }
        }
    }

    fn retain(&mut self, keep: &dyn Fn(FileId) -> bool) {
        self.partitions.retain(|_, partition| {
            partition.prune(|node| keep(node.file));
            partition.0.shrink_to_fit();
            !partition.0.is_empty()
        });
        if !self.recent.iter().all(|&file| keep(file)) {
            self.recent.clear();
        }
    }

    fn size_bytes(&self) -> usize {
        self.partitions.size_bytes()
    }

    fn save(&self) -> Vec<u8> {
        self.format.save(&self.partitions)
    }

    fn restore(&mut self, saved: &[u8]) -> postcard::Result<()> {
        self.partitions = self.format.restore(saved)?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::{file, letter, run};
    use super::*;

    /// Each context with its count, in alphabetical order.
    fn contexts(mut trie: ContextTrie, sequence: &str) -> String {
        run(&mut trie, 1, '1', sequence);
        let mut found = Vec::new();
        for partition in ('A'..='Z').filter_map(|name| trie.partitions.get(&file(name))) {
            let mut path = String::new();
            for node in &partition.0 {
                path.truncate(node.depth.into());
                path.push(letter(node.file));
                found.push(format!("{path}{}", node.count));
            }
        }
        found.sort();
        found.join(" ")
    }

    const FIGURE_2_2: &str = "A4 AA1 AAB1 AB1 ABC1 AC1 ACB1 B2 BC2 BCA2 C4 CA3 CAA1 CAC1 CB1 CBC1";

    #[test]
    fn the_trie_grows_as_in_kroegers_figure_2_2() {
        let after = |sequence| contexts(ContextTrie::whole(PpmConfig::default()), sequence);
        assert_eq!(after("C"), "C1");
        assert_eq!(after("CA"), "A1 C1 CA1");
        assert_eq!(after("CAC"), "A1 AC1 C2 CA1 CAC1");
        assert_eq!(after("CACBCAABCA"), FIGURE_2_2);
    }

    #[test]
    fn partitions_with_room_hold_the_same_trie_as_in_figure_4_1() {
        let trie = ContextTrie::partitioned(PcmConfig::default());
        assert_eq!(contexts(trie, "CACBCAABCA"), FIGURE_2_2);
    }

    #[test]
    fn a_full_partition_halves_and_ignores_what_still_has_no_room() {
        let after = |sequence| {
            let config = toml::from_str("order = 1\npartition_nodes = 3").unwrap();
            contexts(ContextTrie::partitioned(config), sequence)
        };
        assert!(after("ABABACAD").starts_with("A2 AB1 AD1 B"));
        assert!(after("ABABACACAD").starts_with("A2 AB1 AC1 B"));
    }
}
