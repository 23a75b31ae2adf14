//! Where the probes attach, and when.

use crate::types::Hooks::{self, Misses, PageCache, SystemCalls};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    Tracepoint,
    /// The return of a function that takes this many arguments.
    Fexit(usize),
}

/// A place in the kernel, and the probe that attaches there.
#[derive(Clone, Copy, Debug)]
pub struct Hook {
    pub name: &'static str,
    pub probe: &'static str,
    pub purpose: &'static str,
    pub is_required: bool,
    /// The least set that it is attached with.
    pub set: Hooks,
    pub site: Site,
}

pub const SYSTEM_CALLS: &str = "sys_exit";
pub const BLOCK_LOAD: &str = "block_bio_queue";
pub const READS: &str = "mm_filemap_get_pages";
pub const FILE_FAULTS: &str = "mm_filemap_map_pages";
pub const ALL_FAULTS: &str = "page_fault_user";

const fn required(name: &'static str, set: Hooks, purpose: &'static str) -> Hook {
    Hook { name, probe: name, purpose, is_required: true, set, site: Site::Tracepoint }
}

const fn optional(name: &'static str, set: Hooks, purpose: &'static str) -> Hook {
    Hook { is_required: false, ..required(name, set, purpose) }
}

const fn fexit(name: &'static str, arguments: usize, purpose: &'static str) -> Hook {
    Hook { site: Site::Fexit(arguments), ..optional(name, SystemCalls, purpose) }
}

/// In the order of attaching. Exits come first, so that no process is reported that cannot be seen
/// to end. Opens come next, since a program that has just started is making them.
pub const HOOKS: [Hook; 15] = [
    required("sched_process_exit", Misses, "exits"),
    required("sched_process_fork", Misses, "forks"),
    required("mm_filemap_add_to_page_cache", Misses, "cache misses"),
    required("mm_filemap_delete_from_page_cache", Misses, "evictions"),
    required(BLOCK_LOAD, Misses, "the load on each disk"),
    optional("generic_add_lease", Misses, "leases, if the kernel has them"),
    required("sched_process_exec", Misses, "launches"),
    required(SYSTEM_CALLS, SystemCalls, "opens and look-ups"),
    optional(READS, PageCache, "reads; else sys_exit does"),
    optional(FILE_FAULTS, PageCache, "faults on cached pages"),
    optional("mm_filemap_fault", PageCache, "other faults on files"),
    optional(ALL_FAULTS, SystemCalls, "faults that those two lack"),
    fexit("do_filp_open", 3, "opens, in place of sys_exit"),
    Hook { probe: "do_filp_open", ..fexit("do_file_open", 3, "the same, from Linux 7") },
    fexit("filename_lookup", 5, "look-ups, in place of sys_exit"),
];
