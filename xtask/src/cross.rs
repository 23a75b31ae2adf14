//! Builds a release binary of the daemon for any architecture, with what Debian has.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::architecture::Architecture;
use crate::debian;
use crate::shell::{Run, step};
use crate::workspace::{cargo, target_dir};

const DEBIAN_RUSTC: &str = "/usr/bin/rustc";

/// Returns the binary's path.
pub fn build_daemon(architecture: Architecture) -> Result<PathBuf> {
    step(format!("building the daemon for {}", architecture.debian_name()));
    let mut build = cargo();
    build.args(["build", "--locked", "--release", "--package", "prefetchd"]);
    let mut output = target_dir();
    if !architecture.is_host() {
        // Another compiler in the same directory would have both rebuild the macros each time.
        output.push("cross");
        let target = architecture.rust_target();
        let variable = format!("CARGO_TARGET_{}", target.to_uppercase().replace('-', "_"));
        build.args(["--target", &target, "--target-dir"]).arg(&output);
        build.env(format!("{variable}_LINKER"), architecture.install_gcc()?);
        if !has_standard_library(&target)? {
            let sysroot = debian_sysroot(architecture, &output)?;
            build.env("RUSTC", DEBIAN_RUSTC);
            build.env("CARGO_ENCODED_RUSTFLAGS", format!("--sysroot={}", sysroot.display()));
        }
        output.push(target);
    }
    build.run()?;
    Ok(output.join("release/prefetchd"))
}

/// True after `rustup target add`.
fn has_standard_library(target: &str) -> Result<bool> {
    let query = ["--print", "target-libdir", "--target", target];
    Ok(Path::new(&Command::new("rustc").args(query).read()?).is_dir())
}

/// Unpacks the standard library that goes with Debian's compiler, below `directory`.
fn debian_sysroot(architecture: Architecture, directory: &Path) -> Result<PathBuf> {
    debian::install(&["rustc-web"])?;
    let query = ["--show", "--showformat=${Version}", "rustc-web"];
    let version = Command::new("dpkg-query").args(query).read()?;
    let tree = directory.join(format!("std_{version}_{}", architecture.debian_name()));
    if !tree.exists() {
        let partial = tree.with_added_extension("partial");
        debian::unpack(architecture, &format!("libstd-rust-web-dev={version}"), &partial)?;
        fs::rename(partial, &tree)?;
    }
    Ok(tree.join("usr"))
}
