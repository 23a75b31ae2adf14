//! The processors that prefetchd is packaged for, and what each tool calls them.

use anyhow::{Result, bail};

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, clap::ValueEnum)]
pub enum Architecture {
    #[value(name = "x86-64")]
    X86_64,
    Arm64,
}

impl Architecture {
    pub const ALL: [Self; 2] = [Self::X86_64, Self::Arm64];

    pub fn host() -> Result<Self> {
        match std::env::consts::ARCH {
            "x86_64" => Ok(Self::X86_64),
            "aarch64" => Ok(Self::Arm64),
            other => bail!("this task runs on x86-64 and arm64, not on {other}"),
        }
    }

    pub fn is_host(self) -> bool {
        self.kernel_name() == std::env::consts::ARCH
    }

    /// As `uname -m`, rpm and QEMU have it.
    pub fn kernel_name(self) -> &'static str {
        match self {
            Self::X86_64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    pub fn debian_name(self) -> &'static str {
        match self {
            Self::X86_64 => "amd64",
            Self::Arm64 => "arm64",
        }
    }

    pub fn gnu_triple(self) -> String {
        format!("{}-linux-gnu", self.kernel_name())
    }

    pub fn rust_target(self) -> String {
        format!("{}-unknown-linux-gnu", self.kernel_name())
    }

    /// Installs the C compiler for this architecture, and returns its name.
    pub fn install_gcc(self) -> Result<String> {
        let triple = self.gnu_triple();
        if self.is_host() {
            crate::debian::install(&["gcc", "libc6-dev"])?;
        } else {
            let compiler = format!("gcc-{}", triple.replace('_', "-"));
            let libc = format!("libc6-dev-{}-cross", self.debian_name());
            crate::debian::install(&[&compiler, &libc])?;
        }
        Ok(format!("{triple}-gcc"))
    }
}
