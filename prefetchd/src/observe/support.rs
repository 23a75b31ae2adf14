//! What differs between kernels and architectures, and what this one supports.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use caps::{CapSet, Capability};
use prefetchd_common::{Offsets, SYSCALL_SLOTS, Settings, call};
use serde::Serialize;

use super::btf::Btf;
use crate::sys::page_cache::page_size;
use crate::types::DeviceNumber;

pub const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";
const INITIAL_PID_NAMESPACE: u64 = 0xefff_fffc;

/// A tracepoint, and the probe of the same name.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Hook {
    pub name: &'static str,
    pub purpose: &'static str,
    pub required: bool,
    pub present: bool,
}

const FAULT_HOOK: &str = "mm_filemap_map_pages";

/// Exits come first, so that no process is reported that cannot be seen to end.
const HOOKS: [(&str, &str, bool); 10] = [
    ("sched_process_exit", "exits", true),
    ("sched_process_fork", "forks", true),
    ("sys_exit", "opens, look-ups and reads", true),
    ("mm_filemap_add_to_page_cache", "cache misses", true),
    ("mm_filemap_delete_from_page_cache", "evictions", true),
    (
        "mm_filemap_fault",
        "faults; without it, mapped files are learned from misses and residency",
        false,
    ),
    (FAULT_HOOK, "faults on cached pages; likewise", false),
    ("block_bio_queue", "the load on each disk", true),
    ("generic_add_lease", "leases; absent where files cannot be leased", false),
    ("sched_process_exec", "launches", true),
];

#[cfg(target_arch = "x86_64")]
mod arch {
    use prefetchd_common::call;

    /// TS_COMPAT
    pub const COMPAT_MASK: u32 = 1 << 1;
    pub const SYSCALL: (&str, u32) = ("pt_regs.orig_ax", 0);
    pub const INSTRUCTION: (&str, u32) = ("pt_regs.ip", 0);
    pub const ARGUMENTS: [(&str, u32); 5] = [
        ("pt_regs.di", 0),
        ("pt_regs.si", 0),
        ("pt_regs.dx", 0),
        ("pt_regs.r10", 0),
        ("pt_regs.r8", 0),
    ];
    pub const CALLS: &[(u8, &[libc::c_long])] = &[
        (call::OPEN, &[libc::SYS_open, libc::SYS_creat]),
        (call::LOOKUP, &[libc::SYS_stat, libc::SYS_lstat, libc::SYS_access, libc::SYS_readlink]),
    ];
    pub const SENDFILE: libc::c_long = libc::SYS_sendfile;
}

#[cfg(target_arch = "aarch64")]
mod arch {
    /// TIF_32BIT
    pub const COMPAT_MASK: u32 = 1 << 22;
    pub const SYSCALL: (&str, u32) = ("pt_regs.syscallno", 0);
    pub const INSTRUCTION: (&str, u32) = ("pt_regs.pc", 0);
    /// The result has overwritten x0.
    pub const ARGUMENTS: [(&str, u32); 5] = [
        ("pt_regs.orig_x0", 0),
        ("pt_regs.regs", 8),
        ("pt_regs.regs", 16),
        ("pt_regs.regs", 24),
        ("pt_regs.regs", 32),
    ];
    pub const CALLS: &[(u8, &[libc::c_long])] = &[];
    pub const SENDFILE: libc::c_long = 71;
}

const CALLS: &[(u8, &[libc::c_long])] = &[
    (call::OPEN_AT, &[libc::SYS_openat, libc::SYS_openat2]),
    (
        call::LOOKUP_AT,
        &[
            libc::SYS_newfstatat,
            libc::SYS_statx,
            libc::SYS_faccessat,
            libc::SYS_faccessat2,
            libc::SYS_readlinkat,
        ],
    ),
    (call::LOOKUP, &[libc::SYS_chdir, libc::SYS_statfs]),
    (call::CONNECT, &[libc::SYS_connect]),
    (call::EXEC, &[libc::SYS_execve, libc::SYS_execveat]),
    (call::READ, &[libc::SYS_read, libc::SYS_readv]),
    (call::READ_AT, &[libc::SYS_pread64, libc::SYS_preadv]),
    (call::SPLICE, &[libc::SYS_splice, libc::SYS_copy_file_range, libc::SYS_preadv2]),
    (call::SEND_FILE, &[arch::SENDFILE]),
];

#[derive(Clone, Debug, Serialize)]
pub struct Support {
    pub kernel: String,
    pub btf: bool,
    /// Whether this process may load probes.
    pub privileged: bool,
    pub hooks: Vec<Hook>,
    /// What keeps the daemon from running on this kernel, with the mend.
    pub problem: Option<String>,
}

impl Support {
    /// Needs no privileges.
    pub fn detect() -> Self {
        let bytes = std::fs::read(KERNEL_BTF).unwrap_or_default();
        let btf = Btf::parse(&bytes);
        Self {
            kernel: nix::sys::utsname::uname()
                .map(|name| name.release().display().to_string())
                .unwrap_or_default(),
            btf: btf.is_some(),
            privileged: require_privileges().is_ok(),
            hooks: hooks(btf.as_ref()),
            problem: Kernel::inspect().err().map(|error| format!("{error:#}")),
        }
    }
}

fn hooks(btf: Option<&Btf>) -> Vec<Hook> {
    let is_present = |name| btf.is_some_and(|btf| btf.has_tracepoint(name));
    HOOKS
        .map(|(name, purpose, required)| Hook {
            name,
            purpose,
            required,
            present: is_present(name),
        })
        .into()
}

pub fn require_privileges() -> Result<()> {
    let has = |capability| caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false);
    if has(Capability::CAP_SYS_ADMIN) || (has(Capability::CAP_BPF) && has(Capability::CAP_PERFMON))
    {
        return Ok(());
    }
    bail!(
        "loading the probes needs CAP_BPF and CAP_PERFMON: run this as root, for example with sudo"
    )
}

/// What the probes must be told of the running kernel.
pub struct Kernel {
    pub offsets: Offsets,
    pub settings: Settings,
    pub hooks: Vec<&'static str>,
}

impl Kernel {
    pub fn inspect() -> Result<Self> {
        let bytes = std::fs::read(KERNEL_BTF).with_context(|| {
            format!("cannot read {KERNEL_BTF}: boot a kernel with CONFIG_DEBUG_INFO_BTF=y, and have /sys mounted")
        })?;
        let btf = Btf::parse(&bytes)
            .with_context(|| format!("{KERNEL_BTF} is not BTF: boot another kernel"))?;
        let hooks = hooks(Some(&btf));
        if let Some(Hook { name, purpose, .. }) =
            hooks.iter().find(|hook| hook.required && !hook.present)
        {
            bail!(
                "this kernel lacks the tracepoint {name}, which reports {purpose}: \
                 boot one with CONFIG_BPF_EVENTS=y and CONFIG_FTRACE_SYSCALLS=y"
            );
        }
        let offset = |places: &[&str]| {
            places.iter().find_map(|place| btf.offset(place)).ok_or_else(|| {
                anyhow!(
                    "this kernel has no {}: use Linux 6.1 or later, or a newer prefetchd",
                    places[0]
                )
            })
        };
        let register = |(place, within): (&str, u32)| offset(&[place]).map(|start| start + within);
        let hooks: Vec<_> =
            hooks.iter().filter(|hook| hook.present).map(|hook| hook.name).collect();

        let namespace = std::fs::metadata("/proc/self/ns/pid")
            .ok()
            .filter(|ns| ns.ino() != INITIAL_PID_NAMESPACE);
        let mut settings = Settings {
            pid_namespace_device: namespace
                .as_ref()
                .map_or(0, |ns| DeviceNumber::from_stat(ns.dev()).0.into()),
            pid_namespace_inode: namespace.map_or(0, |ns| ns.ino()),
            folio_head_mask: btf.enum_value("pageflags", "PG_head").map_or(0, |bit| 1 << bit),
            daemon_pid: std::process::id(),
            page_scale: page_size().pages(),
            o_direct: libc::O_DIRECT.cast_unsigned(),
            compat_mask: arch::COMPAT_MASK,
            syscall_register: register(arch::SYSCALL)?,
            instruction_register: register(arch::INSTRUCTION)?,
            syscalls: syscall_table(hooks.contains(&FAULT_HOOK)),
            ..bytemuck::Zeroable::zeroed()
        };
        for (slot, place) in settings.argument_registers.iter_mut().zip(arch::ARGUMENTS) {
            *slot = register(place)?;
        }
        Ok(Self { offsets: Offsets::resolve(offset)?, settings, hooks })
    }

    pub fn reports_faults(&self) -> bool {
        self.hooks.contains(&FAULT_HOOK)
    }

    pub fn skip_repeats_within(&mut self, window: Duration) {
        // The coarse clock moves once a jiffy.
        let jiffy = nix::time::ClockId::CLOCK_MONOTONIC_COARSE.res().map_or(window, Duration::from);
        self.settings.repeat_window_jiffies = window.div_duration_f32(jiffy) as u64;
    }
}

fn syscall_table(reports_faults: bool) -> [u8; SYSCALL_SLOTS] {
    let mut table = [call::OTHER; SYSCALL_SLOTS];
    for &(meaning, numbers) in CALLS.iter().chain(arch::CALLS) {
        numbers.iter().for_each(|&number| table[number as usize] = meaning);
    }
    if !reports_faults {
        table[libc::SYS_mmap as usize] = call::MAP;
    }
    table
}
