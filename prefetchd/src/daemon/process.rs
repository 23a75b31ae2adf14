//! The daemon as a process: its privileges, its heap and its limits.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result};
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Read any file; leave its atime alone and see its residency; see other processes' mounts.
const KEPT: [Capability; 3] =
    [Capability::CAP_DAC_READ_SEARCH, Capability::CAP_FOWNER, Capability::CAP_SYS_PTRACE];

/// Drops what only start-up needed. Capabilities belong to threads, so there must be no others yet
/// but the one that attaches the probes, which then ends.
pub fn drop_capabilities(written: &[&Path]) -> Result<()> {
    let mut kept = CapsHashSet::from_iter(KEPT);
    // Root needs this only to write in a directory of someone else's.
    let owner = |path: &&Path| {
        std::path::absolute(path)
            .ok()?
            .ancestors()
            .find_map(|up| up.metadata().ok())
            .map(|status| status.uid())
    };
    if written.iter().filter_map(owner).any(|owner| owner != nix::unistd::geteuid().as_raw()) {
        kept.insert(Capability::CAP_DAC_OVERRIDE);
    }
    let permitted = caps::read(None, CapSet::Permitted)?;
    if permitted.contains(&Capability::CAP_SETPCAP) {
        for &capability in caps::read(None, CapSet::Bounding)?.difference(&kept) {
            caps::drop(None, CapSet::Bounding, capability)?;
        }
    }
    let kept = &kept & &permitted;
    // Or root would get them all back by an exec.
    nix::sys::prctl::set_no_new_privs()?;
    caps::set(None, CapSet::Effective, &kept)?;
    caps::set(None, CapSet::Permitted, &kept).context("cannot drop capabilities")
}

/// glibc would give each fetch thread an arena of its own, and keep every large block once freed.
pub fn keep_heap_small() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these only set the allocator's parameters.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 2);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 256 << 10);
    }
}

/// Each job holds a few windows of files open. The usual soft limit is only for the sake of `select`.
pub fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this only returns free pages of the heap.
    unsafe {
        libc::malloc_trim(0);
    }
}
