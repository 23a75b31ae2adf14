//! Memory to read into.

use super::Bytes;

/// The machine's memory, or what a cgroup's limit allows of it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Pool {
    pub total: Bytes,
    pub free: Bytes,
    /// Clean cache that nothing has used lately.
    pub idle_cache: Bytes,
}
