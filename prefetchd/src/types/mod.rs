//! The vocabulary that every other module shares.

mod file;
mod pages;
mod probability;
mod process;
pub mod text;
mod time;

pub use file::{FileId, FileName, FileStamp, Scope};
pub use pages::{Bytes, PageRange, PageSet};
pub use probability::Probability;
pub use process::{Invocation, Pid, ProgramId, Uid};
pub use time::Timestamp;
