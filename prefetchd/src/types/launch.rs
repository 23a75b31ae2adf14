//! What identifies a launch, and a place in it.

use serde::{Deserialize, Serialize};

use super::{Invocation, ProgramId, Uid};

/// Whose launch of what.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LaunchKey {
    pub program: ProgramId,
    pub invocation: Invocation,
    pub user: Uid,
}

/// One launch, among those since the daemon started.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LaunchId(pub u64);

/// How far into a launch something is first needed: the pages and names used before it.
/// Unlike time, this is the same on a cold run and a warm one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank(pub u32);
