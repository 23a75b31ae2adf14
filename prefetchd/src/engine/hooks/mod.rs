//! Bounds what the probes cost: which hooks may be attached, and whose execs need not wake the daemon.

mod governor;
mod warm_programs;

pub use self::governor::{Governor, HookReason, HookRequest};
pub use self::warm_programs::WarmPrograms;
