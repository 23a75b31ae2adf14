//! Whom the processes of a rootless container belong to.
//!
//! They run under any of their user's subordinate ids. The kernel knows who made their user namespace,
//! and the probes send that with each exec.

use crate::types::{Lru, Pid, Uid};

/// As many as the predictor follows.
const PROCESSES: usize = 16_384;

/// Of the processes in a user namespace that was not made by root.
#[derive(Default)]
pub struct Owners(Lru<Pid, Uid, PROCESSES>);

impl Owners {
    /// `owner` is root for a process in no user namespace, and for one that has exited.
    pub fn set(&mut self, pid: Pid, owner: Uid) {
        match owner {
            Uid::ROOT => self.0.pop(&pid),
            _ => self.0.put(pid, owner),
        };
    }

    pub fn fork(&mut self, parent: Pid, child: Pid) {
        self.set(child, self.user_of(parent, Uid::ROOT));
    }

    /// The user that a process counts as, while it runs as `uid`.
    pub fn user_of(&self, pid: Pid, uid: Uid) -> Uid {
        self.0.peek(&pid).copied().unwrap_or(uid)
    }
}
