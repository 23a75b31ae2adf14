//! The settings in force.

use super::filter::Filter;
use super::models::ModelKind;
use super::settings::Config;

/// The configuration, with its lists compiled.
#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub config: Config,
    pub filter: Filter,
    pub is_dry_run: bool,
}

impl Policy {
    pub fn new(config: Config) -> anyhow::Result<Self> {
        Ok(Self { filter: Filter::new(&config)?, config, is_dry_run: false })
    }

    pub fn anticipates(&self) -> bool {
        self.config.anticipate.enabled
            && self.config.model.kind != ModelKind::None
            && !self.is_dry_run
    }

    /// The papers' models are run as published, with nothing beside them.
    pub fn speculates(&self) -> bool {
        self.config.prefetch.speculate
            && self.config.model.kind == ModelKind::Auto
            && !self.is_dry_run
    }
}
