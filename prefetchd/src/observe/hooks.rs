//! Where the probes attach, and when.

/// When a hook is attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Time {
    Always,
    /// Every system call, fault or context switch in the machine pays for these.
    Awake,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    Tracepoint,
    /// The return of a function that takes this many arguments.
    Fexit(usize),
}

/// A place in the kernel, and the probe of the same name.
#[derive(Clone, Copy, Debug)]
pub struct Hook {
    pub name: &'static str,
    pub purpose: &'static str,
    pub is_required: bool,
    pub time: Time,
    pub site: Site,
}

pub const SYSTEM_CALLS: &str = "sys_exit";
pub const READS: &str = "mm_filemap_get_pages";
pub const FILE_FAULTS: &str = "mm_filemap_map_pages";
pub const ALL_FAULTS: &str = "page_fault_user";

const fn required(name: &'static str, time: Time, purpose: &'static str) -> Hook {
    Hook { name, purpose, is_required: true, time, site: Site::Tracepoint }
}

const fn optional(name: &'static str, time: Time, purpose: &'static str) -> Hook {
    Hook { is_required: false, ..required(name, time, purpose) }
}

const fn fexit(name: &'static str, arguments: usize, purpose: &'static str) -> Hook {
    Hook { site: Site::Fexit(arguments), ..optional(name, Time::Awake, purpose) }
}

/// In the order of attaching. Exits come first, so that no process is reported that cannot be seen
/// to end. On waking opens come first, since a program that has just started is making them.
pub const HOOKS: [Hook; 15] = [
    required("sched_process_exit", Time::Always, "exits"),
    required("sched_process_fork", Time::Always, "forks"),
    required("mm_filemap_add_to_page_cache", Time::Always, "cache misses"),
    required("mm_filemap_delete_from_page_cache", Time::Always, "evictions"),
    required("block_bio_queue", Time::Always, "the load on each disk"),
    optional("generic_add_lease", Time::Always, "leases, if the kernel has them"),
    required("sched_process_exec", Time::Always, "launches"),
    required(SYSTEM_CALLS, Time::Awake, "opens and look-ups"),
    optional(READS, Time::Awake, "reads; else sys_exit does"),
    optional(FILE_FAULTS, Time::Awake, "faults on cached pages"),
    optional("mm_filemap_fault", Time::Awake, "other faults on files"),
    optional(ALL_FAULTS, Time::Awake, "faults that those two lack"),
    optional("sched_switch", Time::Awake, "waits for a device"),
    fexit("do_filp_open", 3, "opens, in place of sys_exit"),
    fexit("filename_lookup", 5, "look-ups, in place of sys_exit"),
];
