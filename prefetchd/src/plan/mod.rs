//! Decides which predictions are worth reading, in what order, and within which budgets.
//! No I/O and no clock: what is known of devices and memory is passed in.

pub mod anticipate;
mod conditions;
mod control;
pub mod elevator;
mod job;
pub mod memory;
pub mod order;
pub mod pace;
mod planner;
pub mod select;
pub mod speculate;
mod speed;
pub mod threshold;

pub use self::conditions::{Conditions, Filesystem, MemoryState};
pub use self::control::JobControl;
pub use self::job::{Holdback, Job, JobKind, JobReport, Lead};
pub use self::order::Step;
pub use self::planner::{Metadata, Plan, Queue, plan};
pub use self::speed::Speed;
