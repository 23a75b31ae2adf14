//! The reader: turns a job into requests to a disk.
//!
//! A prefetch helps only if it arrives before its use, and harms if it takes memory or a disk's
//! time from something that needed them more. Every reason to read has that same problem, so there
//! is one reader. A [`Job`] says what to read, in what [`Manner`] and for which [`Owner`]. Nothing
//! here asks why the job exists.
//!
//! A job first looks, without I/O, whether anything is missing ([`cold`]). If so, it passes three
//! gates, and they are the only reasons to read less than was asked for:
//!
//! - *admit*: may it read this, for this owner, from this filesystem? See [`admit`].
//! - *fit*: how much of it has room in memory? See [`fit`].
//! - *pace*: how fast, while others use the same device? See [`pace`].
//!
//! What passes is gathered into stretches by first use, and each stretch is requested in the order of
//! the disk. So the program finds its first pages early, and the disk gets few, long requests.
//!
//! The reader does no I/O and reads no clock itself. It calls a [`Machine`], which is the real one
//! or the simulator's.

mod admit;
mod batches;
pub mod cold;
mod conditions;
mod control;
pub mod elevator;
pub mod fit;
mod gate;
mod job;
mod machine;
mod manner;
mod open_files;
pub mod order;
pub mod pace;
mod planner;
mod read;
mod reader;
mod report;
pub mod select;
pub mod siblings;
mod speed;
mod stretch;
pub mod threshold;
mod worker;

pub use self::conditions::{Conditions, Filesystem, MemoryState, SURELY_AWAKE_FOR};
pub use self::control::{JobControl, JobHandle, Terms};
pub use self::job::{Heading, Job, Owner, Standing};
pub use self::machine::{
    COLD_FROM, Found, Gauges, Machine, Milestone, Names, OpenFile, Pages, Threads,
};
pub use self::manner::{Bound, Look, Manner, Room, Survey, Urgency, Yielding};
pub use self::order::Step;
pub use self::planner::{Metadata, Plan, Queue, plan};
pub use self::read::{Arrival, READS_PER_SUBMISSION, Read};
pub use self::report::{Holdback, JobReport};
pub use self::speed::Speed;
pub use self::worker::perform;
