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

    pub fn replays_boot(&self) -> bool {
        self.config.anticipate.enabled && self.config.anticipate.boot
    }

    pub fn anticipates(&self) -> bool {
        self.config.anticipate.enabled
            && self.config.model.kind != ModelKind::None
            && !self.is_dry_run
    }

    pub fn speculates(&self) -> bool {
        self.config.prefetch.speculate && self.runs_every_model() && !self.is_dry_run
    }

    pub fn follows_streams(&self) -> bool {
        self.config.services.streams && self.runs_every_model() && !self.is_dry_run
    }

    pub fn keeps_working_sets(&self) -> bool {
        self.config.services.working_sets && self.runs_every_model()
    }

    /// The papers' models are run as published, with nothing beside them.
    fn runs_every_model(&self) -> bool {
        self.config.model.kind == ModelKind::Auto
    }
}
