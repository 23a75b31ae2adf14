//! The block tagged `layers`: a line `NAME <- IMPORTED...` for each top-level module, lowest first.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};

use super::DOCUMENT;
use super::imports::Import;
use super::source::Crate;

pub struct Diagram {
    layers: Vec<Layer>,
}

struct Layer {
    name: String,
    imported: Vec<String>,
    /// `FILE:LINE`
    place: String,
}

impl Diagram {
    pub fn parse(document: &str) -> Result<Self> {
        let mut lines = document.lines().map(str::trim).zip(1..);
        ensure!(lines.any(|(line, _)| line == "```layers"), "{DOCUMENT} has no ```layers block");
        let mut layers: Vec<Layer> = Vec::new();
        let block = lines.take_while(|(line, _)| *line != "```");
        for (line, number) in block.filter(|(line, _)| !line.is_empty()) {
            let place = format!("{DOCUMENT}:{number}");
            let (name, imported) = line
                .split_once("<-")
                .with_context(|| format!("{place}: write `NAME <- IMPORTED IMPORTED ...`"))?;
            let name = name.trim().to_owned();
            ensure!(layers.iter().all(|layer| layer.name != name), "{place}: {name} comes twice");
            let imported = imported.split_whitespace().map(String::from).collect();
            layers.push(Layer { name, imported, place });
        }
        Ok(Self { layers })
    }

    /// Every way in which the diagram and the code disagree.
    pub fn faults(&self, code: &Crate, imports: &[Import]) -> Vec<String> {
        let mut made: BTreeMap<String, BTreeMap<String, &str>> = BTreeMap::new();
        for module in code.modules.keys().filter(|module| module.0.len() == 1) {
            let imported = made.entry(module.to_string()).or_default();
            let outward =
                |import: &&Import| module.contains(&import.from) && !module.contains(&import.to);
            for import in imports.iter().filter(outward) {
                imported.entry(import.to.at_depth(1).to_string()).or_insert(&import.place);
            }
        }

        let mut faults = Vec::new();
        for (index, layer) in self.layers.iter().enumerate() {
            match made.remove(&layer.name) {
                Some(imported) => faults.extend(layer.faults(&imported, &self.layers[index..])),
                None => faults.push(format!("{}: there is no module {}", layer.place, layer.name)),
            }
        }
        for (name, imported) in made {
            let imported = String::from_iter(imported.keys().map(|name| format!(" {name}")));
            faults.push(format!("{DOCUMENT} lacks the line `{name} <-{imported}`"));
        }
        faults
    }
}

impl Layer {
    fn faults(&self, made: &BTreeMap<String, &str>, not_lower: &[Layer]) -> Vec<String> {
        let Self { name, imported: listed, place } = self;
        let mut faults = Vec::new();
        for (other, import_place) in made.iter().filter(|(other, _)| !listed.contains(other)) {
            faults.push(format!("{import_place}: {name} imports {other}, which {place} lacks"));
        }
        for other in listed {
            if !made.contains_key(other) {
                faults.push(format!("{place}: {name} does not import {other}"));
            } else if not_lower.iter().any(|layer| layer.name == *other) {
                faults.push(format!("{place}: {name} imports {other}, which is on a later line"));
            }
        }
        faults
    }
}
