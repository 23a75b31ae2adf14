//! The machine to model.

use serde::Serialize;

use super::disk::DiskModel;
use crate::types::Bytes;

#[derive(Clone, Copy, Debug)]
pub struct Machine {
    pub disk: DiskModel,
    /// What the page cache may fill.
    pub memory: Bytes,
    pub cache: CacheMode,
    pub is_on_battery: bool,
    /// The trace begins with the boot.
    pub is_booting: bool,
}

/// What becomes of the page cache between outermost launches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum CacheMode {
    /// Emptied just before each launch
    Empty,
    /// Emptied just after each launch, so that anticipation can refill it
    Evicted,
    /// Carried along, and evicted only when memory is full
    Carried,
}
