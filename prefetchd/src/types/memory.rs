//! Memory to read into.

use super::Bytes;

/// Whose limit a pool is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum PoolOwner {
    #[default]
    #[error("on the machine")]
    Machine,
    #[error("in the program's cgroup")]
    Program,
    #[error("in the daemon's own cgroup")]
    Daemon,
}

/// The machine's memory, or what a cgroup's limit allows of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Pool {
    pub owner: PoolOwner,
    pub total: Bytes,
    pub free: Bytes,
    /// Clean cache that nothing has used lately.
    pub idle_cache: Bytes,
    /// If tasks stall on memory, they do so under some other limit than this.
    pub is_spared_stalls: bool,
}
