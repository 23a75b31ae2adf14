//! The one toolchain that builds the probes: Debian 12's Rust and LLVM, and bpf-linker on that LLVM.
//!
//! Debian's Rust is used because it ships a `core` for BPF. With rustup that takes a nightly.

use std::env;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::debian;
use crate::shell::{Run, step};
use crate::workspace::cargo;

pub const RUSTC: &str = "/usr/bin/rustc";
pub const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";

const COMPILER: Pin = Pin { program: RUSTC, version: "1.96.0", source: "Debian 12's rustc-web" };
const LLVM: Pin = Pin {
    program: "/usr/lib/llvm-22/bin/llvm-config",
    version: "22.1.8",
    source: "Debian 12's llvm-22",
};
const LINKER: Pin = Pin {
    program: "bpf-linker",
    version: "0.13.0",
    source: "this task, once you have run `cargo uninstall bpf-linker`",
};

/// Installs what is missing, and fails if what is there is not the pinned version.
pub fn install() -> Result<()> {
    debian::install(&["llvm-22", "rustc-web", "libstd-rust-web-dev-bpf"])?;
    COMPILER.verify()?;
    LLVM.verify()?;
    if !Command::new(LINKER.program).arg("--version").succeeds() {
        install_linker()?;
    }
    LINKER.verify()?;
    verify_linkers_llvm()
}

fn install_linker() -> Result<()> {
    debian::install(&["llvm-22-dev"])?;
    step("installing bpf-linker");
    cargo()
        .env("PATH", format!("{LLVM_BIN}:{}", env::var("PATH")?))
        .args(["install", LINKER.program, "--locked", "--version", LINKER.version])
        .args(["--no-default-features", "--features", "llvm-22"])
        .run()
}

/// It is the linker that generates the code, and other builds of it bring an LLVM of their own.
fn verify_linkers_llvm() -> Result<()> {
    // This has the dynamic loader list the libraries, as ldd does.
    let libraries = Command::new(LINKER.program).env("LD_TRACE_LOADED_OBJECTS", "1").output()?;
    ensure!(
        String::from_utf8_lossy(&libraries.stdout).contains("libLLVM.so.22."),
        "{} does not use {}; get one that does from {}",
        LINKER.program,
        LLVM.source,
        LINKER.source
    );
    Ok(())
}

struct Pin {
    program: &'static str,
    version: &'static str,
    source: &'static str,
}

impl Pin {
    fn verify(&self) -> Result<()> {
        self.accept(&Command::new(self.program).arg("--version").read()?)
    }

    fn accept(&self, banner: &str) -> Result<()> {
        let Self { program, version, source } = self;
        ensure!(
            banner.split_whitespace().any(|word| word == *version),
            "the probes are pinned to {program} {version}, but it says `{banner}`, and another \
             version builds other bytes. Get {version} from {source}. If that has moved on, change \
             the pin in {}, run `cargo xtask ebpf`, and commit both",
            file!()
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_version_is_refused_by_name() {
        let pin = Pin { program: "rustc", version: "1.9.1", source: "Debian" };
        pin.accept("rustc 1.9.1 (ac68faa20 2026-05-25)").unwrap();
        for banner in ["rustc 1.9.10", "rustc 1.9.1-nightly", ""] {
            let error = pin.accept(banner).unwrap_err().to_string();
            assert!(error.contains(&format!("rustc 1.9.1, but it says `{banner}`")), "{error}");
        }
    }
}
