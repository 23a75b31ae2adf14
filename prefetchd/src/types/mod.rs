//! The vocabulary that every other module shares.

mod device;
mod event;
mod file;
mod launch;
mod memory;
mod moves;
mod pages;
mod probability;
mod process;
mod sandbox;
pub mod text;
mod time;

pub use device::{Demand, DeviceClass, DeviceNumber, Extent, Layout, VolumeLayout};
pub use event::{Action, Event, File};
pub use file::{FileId, FileName, FileStamp, Scope};
pub use launch::{LaunchId, LaunchKey, Rank};
pub use memory::Pool;
pub use moves::{Move, below};
pub use pages::{Bytes, PageRange, PageSet};
pub use probability::Probability;
pub use process::{Invocation, Pid, ProgramId, Uid};
pub use sandbox::{Bind, Sandbox};
pub use time::Timestamp;
