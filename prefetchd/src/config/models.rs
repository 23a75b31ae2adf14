//! The `[model]` table: which model runs, and each model's parameters. Defaults are the papers'.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::types::Probability;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ModelKind {
    #[default]
    Auto,
    None,
    Ls,
    Pls,
    Pbs,
    Ppm,
    Pcm,
    Graph,
    Group,
}

impl ModelKind {
    /// What an operator should know of this choice, if it costs them the gain at exec.
    pub fn warning(self) -> Option<String> {
        (self != Self::Auto).then(|| {
            format!("[model] kind is {self}, which turns launch profiles off: only auto reads a launch at exec")
        })
    }
}

impl fmt::Display for ModelKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ModelConfig {
    pub kind: ModelKind,
    pub auto: AutoConfig,
    pub pls: PlsConfig,
    pub pbs: PbsConfig,
    pub ppm: PpmConfig,
    pub pcm: PcmConfig,
    pub graph: GraphConfig,
    pub group: GroupConfig,
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct Within<const MIN: u16, const MAX: u16>(u16);

impl<const MIN: u16, const MAX: u16> Within<MIN, MAX> {
    pub fn get(self) -> usize {
        self.0.into()
    }
}

impl<const MIN: u16, const MAX: u16> TryFrom<i64> for Within<MIN, MAX> {
    type Error = String;

    fn try_from(value: i64) -> Result<Self, String> {
        match u16::try_from(value) {
            Ok(value) if (MIN..=MAX).contains(&value) => Ok(Self(value)),
            _ => Err(format!("{value} is out of range: use a whole number from {MIN} to {MAX}")),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AutoConfig {
    /// The least chance that is worth reporting.
    pub threshold: Probability,
    /// Contexts kept for each program and file.
    pub partition_nodes: Within<2, 256>,
}

impl Default for AutoConfig {
    fn default() -> Self {
        Self { threshold: Probability::new(0.01), partition_nodes: Within(32) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PlsConfig {
    pub programs_per_file: Within<1, 1024>,
    pub per_user: bool,
}

impl Default for PlsConfig {
    fn default() -> Self {
        Self { programs_per_file: Within(64), per_user: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PbsConfig {
    pub programs_per_file: Within<1, 1024>,
    pub per_user: bool,
    pub successors: Within<1, 64>,
}

impl Default for PbsConfig {
    fn default() -> Self {
        Self { programs_per_file: Within(64), per_user: false, successors: Within(8) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PpmConfig {
    pub order: Within<0, 8>,
    pub threshold: Probability,
}

impl Default for PpmConfig {
    fn default() -> Self {
        Self { order: Within(2), threshold: Probability::new(0.1) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PcmConfig {
    pub order: Within<0, 8>,
    pub threshold: Probability,
    pub partition_nodes: Within<2, 256>,
}

impl Default for PcmConfig {
    fn default() -> Self {
        let PpmConfig { order, threshold } = PpmConfig::default();
        Self { order, threshold, partition_nodes: Within(16) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GraphConfig {
    pub lookahead: Within<1, 64>,
    pub min_chance: Probability,
    pub rescue: bool,
}

impl Default for GraphConfig {
    fn default() -> Self {
        Self { lookahead: Within(1), min_chance: Probability::new(0.65), rescue: true }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct GroupConfig {
    /// Counts the requested file.
    pub size: Within<1, 64>,
    pub successors: Within<1, 64>,
    pub policy: ListPolicy,
}

impl Default for GroupConfig {
    fn default() -> Self {
        Self { size: Within(5), successors: Within(5), policy: ListPolicy::Lru }
    }
}

/// How a list of successors is ordered, and which one leaves when it is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ListPolicy {
    /// By recency.
    Lru,
    /// By frequency, then recency.
    Lfu,
    /// By how often a successor came twice running, then recency.
    Stability,
    /// The first ones seen stay for ever.
    Static,
}
