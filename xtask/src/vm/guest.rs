//! Guests under QEMU.
//!
//! A [`Guest`] is a copy of a [`Base`]'s disk that files are put into while it is off. Each
//! [`Guest::boot`] runs one shell command after multi-user.target, and powers off.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

pub use super::base::{Base, Initramfs};
pub use super::kernel::Kernel;
use crate::architecture::Architecture;
use crate::shell::Run;

/// About what emulation takes, so that a disk does as much beside a computation as in the host's
/// time. It must be a power of two.
const INSTRUCTION_NS: u32 = 4;

/// A disk on virtio. The guest finds it as `/dev/disk/by-id/virtio-SERIAL`.
pub struct ExtraDisk {
    pub image: PathBuf,
    pub serial: &'static str,
    pub reads_per_second: Option<u32>,
}

pub struct Guest {
    architecture: Architecture,
    kernel: PathBuf,
    initramfs: Option<PathBuf>,
    /// The root disk. It may be replaced by a block device that serves the same image.
    pub disk: PathBuf,
    pub extra_disks: Vec<ExtraDisk>,
    /// Further words for the kernel's command line.
    pub kernel_arguments: Vec<String>,
    /// Bypasses the host's page cache, so that the guest feels the speed of its root disk.
    pub direct_io: bool,
    /// Keeps the guest's writes out of the root disk, which may then be read-only.
    pub discard_writes: bool,
    /// Has the guest's clock count instructions while it computes, so that its CPU has one speed
    /// however busy the host is. While it waits, its clock is the host's.
    pub counts_instructions: bool,
    directory: PathBuf,
}

impl Guest {
    /// A fresh copy of `base`, which keeps its disk and logs in `directory`.
    pub fn new(base: &Base, kernel: Kernel, directory: &Path) -> Result<Self> {
        fs::create_dir_all(directory)?;
        let disk = directory.join("root.ext4");
        Command::new("cp").arg("--sparse=always").args([&base.image(), &disk]).run()?;
        Ok(Self {
            architecture: kernel.architecture(),
            kernel: base.kernel(kernel),
            initramfs: base.initramfs(kernel),
            disk,
            extra_disks: Vec::new(),
            kernel_arguments: Vec::new(),
            direct_io: false,
            discard_writes: false,
            counts_instructions: false,
            directory: directory.to_owned(),
        })
    }

    /// Copies `file`, with its mode, to the new path `destination` in a directory of the guest.
    pub fn put(&self, file: &Path, destination: &str) -> Result<()> {
        let (parent, name) = destination.rsplit_once('/').context("not an absolute path")?;
        let requests = self.directory.join("debugfs-requests");
        fs::write(&requests, format!("cd {parent}/\nwrite \"{}\" {name}\n", file.display()))?;
        let mut debugfs = Command::new("/sbin/debugfs");
        let output = debugfs.args(["-w", "-f"]).args([&requests, &self.disk]).output()?;
        // debugfs always exits with 0. Past its banner, whatever it says is an error.
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(errors.lines().count() == 1, "cannot put {destination} in the guest: {errors}");
        Ok(())
    }

    /// From now on boots with the guest's own `/boot/guest-initramfs`, if it has made one.
    pub fn adopt_initramfs(&mut self) -> Result<()> {
        let copy = self.directory.join("initramfs");
        let _ = fs::remove_file(&copy);
        let request = format!("dump /boot/guest-initramfs \"{}\"", copy.display());
        Command::new("/sbin/debugfs").args(["-R", &request]).arg(&self.disk).output()?;
        if copy.exists() {
            self.initramfs = Some(copy);
        }
        Ok(())
    }

    /// Boots, runs `command` as root, and powers off. Returns the command's output, or an error
    /// that holds it. The command may not contain a double quote.
    pub fn boot(&self, command: &str) -> Result<String> {
        ensure!(!command.contains('"'), "a kernel command line cannot carry {command}");
        let (console, output) = (self.console_log(), self.directory.join("output.log"));
        let board = Board::of(self.architecture);
        // Of two words with one name the later counts, so the root can be moved.
        let arguments = format!(
            "root=/dev/nvme0n1 rootwait ro quiet panic=-1 no_timer_check cryptomgr.notests \
             mitigations=off systemd.default_timeout_start_sec=300 \
             {} systemd.setenv=\"GUEST_COMMAND={command}\" {}",
            board.kernel_arguments,
            self.kernel_arguments.join(" ")
        );
        let cache = if self.direct_io { "none" } else { "unsafe" };
        let snapshot = if self.discard_writes { "on" } else { "off" };
        let root = format!("if=none,id=root,cache={cache},snapshot={snapshot}");

        let mut qemu = Command::new("timeout");
        qemu.args(["--foreground", "10m"])
            .arg(format!("qemu-system-{}", self.architecture.kernel_name()))
            // The CPUs are emulated: CI machines seldom have a KVM that works. With a thread each,
            // one may run stale code while the other patches the kernel, which then dies of int3.
            .args(["-accel", "tcg,thread=single", "-smp", "2"])
            .args(["-m", "1G", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"])
            .args(["-serial", &format!("file:{}", console.display())])
            .args(["-chardev", &format!("file,id=output,path={}", escape(&output))])
            .args(board.qemu_arguments.split(' '))
            .args(["-drive", &drive(&self.disk, &root), "-device", "nvme,drive=root,serial=root"])
            .args(["-append", &arguments, "-kernel"])
            .arg(&self.kernel);
        if self.counts_instructions {
            qemu.args(["-icount", &format!("shift={}", INSTRUCTION_NS.ilog2())]);
        }
        if let Some(initramfs) = &self.initramfs {
            qemu.arg("-initrd").arg(initramfs);
        }
        for ExtraDisk { image, serial, reads_per_second } in &self.extra_disks {
            // To QEMU, 0 is no limit.
            let limit = reads_per_second.unwrap_or(0);
            let options = format!("if=none,id={serial},cache=unsafe,throttling.iops-read={limit}");
            qemu.args(["-drive", &drive(image, &options)]);
            qemu.args(["-device", &format!("virtio-blk-pci,drive={serial},serial={serial}")]);
        }
        let ended = qemu.stdin(Stdio::null()).run();

        let text = fs::read(&output).unwrap_or_default();
        let text = String::from_utf8_lossy(&text).replace('\r', "");
        let failure = || format!("`{command}` failed; see also {}\n{text}", console.display());
        ended.with_context(failure)?;
        text.strip_suffix("exit 0\n").map(str::to_owned).with_context(failure)
    }

    /// What the kernel and systemd printed during the last boot.
    pub fn console_log(&self) -> PathBuf {
        self.directory.join("console.log")
    }
}

/// What differs between the emulated machines: chiefly the serial ports, of which one is the
/// console and one carries the command's output.
struct Board {
    qemu_arguments: &'static str,
    kernel_arguments: &'static str,
}

impl Board {
    fn of(architecture: Architecture) -> Self {
        match architecture {
            Architecture::X86_64 => Self {
                qemu_arguments: "-serial chardev:output",
                kernel_arguments: "console=ttyS0 systemd.setenv=GUEST_OUTPUT=/dev/ttyS1",
            },
            // This core has 16 KiB pages, and no pointer authentication, which is slow to emulate.
            Architecture::Arm64 => Self {
                qemu_arguments: "-machine virt -cpu neoverse-n1 -device pci-serial,chardev=output",
                kernel_arguments: "console=ttyAMA0 systemd.setenv=GUEST_OUTPUT=/dev/ttyS0",
            },
        }
    }
}

fn drive(image: &Path, options: &str) -> String {
    format!("file={},format=raw,{options}", escape(image))
}

/// A path as the value of one of QEMU's options.
fn escape(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
