//! What the kernel says of the machine. Readers take the root of the filesystem, so that a test can
//! make one up, and return errors that name the file.

pub mod activity;
pub mod block;
mod bundle;
mod cached;
pub mod cgroups;
pub mod clock;
pub mod cpus;
pub mod ext4;
pub mod extents;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod image;
pub mod invoker;
pub mod io_limits;
pub mod io_priority;
pub mod io_uring;
pub mod leases;
pub mod mappings;
pub mod memory;
pub mod mounts;
pub mod numa;
pub mod own_cgroup;
pub mod page_cache;
pub mod permissions;
pub mod power;
pub mod pressure;
pub mod pseudo_file;
pub mod read_ahead;
pub mod roots;
pub mod threads;
pub mod view;
pub mod walk;
