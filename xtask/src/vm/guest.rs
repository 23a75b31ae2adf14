//! Debian 12 guests with systemd, under QEMU.
//!
//! A [`Base`] is built once and cached. A [`Guest`] is a copy of its disk that files are put into
//! while it is off. Each [`Guest::boot`] runs one shell command after multi-user.target, and powers
//! off. Debian's cloud kernels have NVMe and ext4 built in, so there is no initramfs.

use std::hash::{BuildHasher, BuildHasherDefault};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, as_root};
use crate::{debian, workspace};

const PACKAGES: [&str; 5] = [
    "systemd-sysv",
    "udev",
    "linux-image-cloud-amd64",
    "linux-image-6.12-cloud-amd64",
    // The kernels depend on some initramfs builder. This one takes no time.
    "tiny-initramfs",
];

/// Runs the command from the kernel's command line, with its output on the second serial port.
const RUNNER: &str = "\
[Unit]
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff

[Service]
Type=exec
ExecStart=/bin/sh -c 'exec >/dev/ttyS1 2>&1; (eval \"$$GUEST_COMMAND\"); echo \"exit $$?\"'
";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kernel {
    #[value(name = "6.1")]
    V6_1,
    #[value(name = "6.12")]
    V6_12,
}

impl Kernel {
    pub const ALL: [Self; 2] = [Self::V6_1, Self::V6_12];

    pub fn version(self) -> &'static str {
        match self {
            Self::V6_1 => "6.1",
            Self::V6_12 => "6.12",
        }
    }
}

/// Where images and logs are kept.
pub fn directory() -> PathBuf {
    env::var_os("PREFETCHD_VM_DIR").map_or_else(|| workspace::target_dir().join("vm"), Into::into)
}

/// A root filesystem and its kernels.
pub struct Base {
    directory: PathBuf,
}

impl Base {
    /// The cached base that has `extra_packages`, built first if there is none.
    pub fn prepare(extra_packages: &[&str]) -> Result<Self> {
        debian::install(&["qemu-system-x86", "e2fsprogs"])?;
        let packages = [&PACKAGES, extra_packages].concat();
        let recipe = BuildHasherDefault::<twox_hash::XxHash3_64>::new();
        let name = format!("base-{:016x}", recipe.hash_one((&packages, RUNNER)));
        let base = Self { directory: directory().join(name) };
        if !base.image().exists() {
            debian::build_image(&base.image(), &packages, 512, |tree| base.customize(tree))?;
        }
        Ok(base)
    }

    fn image(&self) -> PathBuf {
        self.directory.join("root.ext4")
    }

    fn kernel(&self, kernel: Kernel) -> PathBuf {
        self.directory.join(format!("vmlinuz-{}", kernel.version()))
    }

    fn customize(&self, tree: &Path) -> Result<()> {
        for kernel in Kernel::ALL {
            let prefix = format!("vmlinuz-{}.", kernel.version());
            let file = fs::read_dir(tree.join("boot"))?
                .flatten()
                .find(|file| file.file_name().to_string_lossy().starts_with(&prefix))
                .with_context(|| format!("the guest has no {prefix}*"))?;
            fs::copy(file.path(), self.kernel(kernel))?;
        }
        let script = r#"
            cd "$1/etc"
            echo guest >hostname
            echo '/dev/nvme0n1 / ext4 defaults 0 0' >fstab
            tr -d - </proc/sys/kernel/random/uuid >machine-id
            cd systemd/system
            printf %s "$2" >guest-command.service
            ln -s ../guest-command.service multi-user.target.wants/
            rm -rf timers.target.wants
            ln -s /dev/null serial-getty@ttyS0.service
        "#;
        as_root("sh").args(["-ec", script, "sh"]).arg(tree).arg(RUNNER).run()
    }
}

pub struct Guest {
    kernel: PathBuf,
    /// The root disk. It may be replaced by a block device that serves the same image.
    pub disk: PathBuf,
    /// Further disks, on virtio.
    pub extra_disks: Vec<PathBuf>,
    /// Further words for the kernel's command line.
    pub kernel_arguments: Vec<String>,
    /// Bypasses the host's page cache, so that the guest feels the speed of its root disk.
    pub direct_io: bool,
    /// Keeps the guest's writes out of the root disk, which may then be read-only.
    pub discard_writes: bool,
    directory: PathBuf,
}

impl Guest {
    /// A fresh copy of `base`, which keeps its disk and logs in `directory`.
    pub fn new(base: &Base, kernel: Kernel, directory: &Path) -> Result<Self> {
        fs::create_dir_all(directory)?;
        let disk = directory.join("root.ext4");
        Command::new("cp").arg("--sparse=always").args([&base.image(), &disk]).run()?;
        Ok(Self {
            kernel: base.kernel(kernel),
            disk,
            extra_disks: Vec::new(),
            kernel_arguments: Vec::new(),
            direct_io: false,
            discard_writes: false,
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

    /// Boots, runs `command` as root, and powers off. Returns the command's output, or an error
    /// that holds it. The command may not contain a double quote.
    pub fn boot(&self, command: &str) -> Result<String> {
        ensure!(!command.contains('"'), "a kernel command line cannot carry {command}");
        let (console, output) = (self.console_log(), self.directory.join("output.log"));
        let arguments = format!(
            "root=/dev/nvme0n1 rootwait ro console=ttyS0 quiet panic=-1 no_timer_check \
             cryptomgr.notests systemd.setenv=\"GUEST_COMMAND={command}\" {}",
            self.kernel_arguments.join(" ")
        );
        let cache = if self.direct_io { "none" } else { "unsafe" };
        let snapshot = if self.discard_writes { "on" } else { "off" };
        let root = format!("if=none,id=root,cache={cache},snapshot={snapshot}");

        let mut qemu = Command::new("timeout");
        // The CPU is emulated: CI machines seldom have a KVM that works.
        qemu.args(["--foreground", "10m", "qemu-system-x86_64", "-accel", "tcg", "-smp", "2"])
            .args(["-m", "1G", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot"])
            .args(["-serial", &format!("file:{}", console.display())])
            .args(["-serial", &format!("file:{}", output.display())])
            .args(["-drive", &drive(&self.disk, &root), "-device", "nvme,drive=root,serial=root"])
            .args(["-append", &arguments, "-kernel"])
            .arg(&self.kernel);
        for disk in &self.extra_disks {
            qemu.args(["-drive", &drive(disk, "if=virtio,cache=unsafe")]);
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

fn drive(image: &Path, options: &str) -> String {
    format!("file={},format=raw,{options}", image.to_string_lossy().replace(',', ",,"))
}
