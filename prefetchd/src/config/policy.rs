//! The settings in force.

use super::{Config, Filter};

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
}
