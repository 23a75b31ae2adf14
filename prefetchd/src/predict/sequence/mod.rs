//! The models that predict the next files from those opened so far.

mod auto;
mod graph;
mod group;
mod last_successor;
mod model;
mod none;
mod ppm;
mod program_successor;
mod table;
#[cfg(test)]
mod tests;

pub use self::model::{Access, Model, Placement, Prediction};
use crate::config::{ModelConfig, ModelKind};

pub fn build(config: &ModelConfig) -> Box<dyn Model> {
    match config.kind {
        ModelKind::Auto => Box::new(auto::Auto::new(config.auto)),
        ModelKind::None => Box::new(none::NoModel),
        ModelKind::Ls => Box::new(last_successor::LastSuccessor::default()),
        ModelKind::Pls => Box::new(program_successor::ProgramSuccessors::last(config.pls)),
        ModelKind::Pbs => Box::new(program_successor::ProgramSuccessors::lists(config.pbs)),
        ModelKind::Ppm => Box::new(ppm::ContextTrie::whole(config.ppm)),
        ModelKind::Pcm => Box::new(ppm::ContextTrie::partitioned(config.pcm)),
        ModelKind::Graph => Box::new(graph::Graph::new(config.graph)),
        ModelKind::Group => Box::new(group::Groups::new(config.group)),
    }
}
