//! `cargo xtask ebpf`: builds the probes' object, or shows that the committed one is their source.
//!
//! The object is committed, so that stable Rust alone builds the daemon. The build gives the same
//! bytes from any directory, so anyone can check it.

mod toolchain;

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::shell::{Run, step};
use crate::workspace::{cargo, root, target_dir};

pub const CRATE: &str = "prefetchd-ebpf";
const OBJECT: &str = "prefetchd/src/observe/probes.bpf.o";
const TARGET: &str = "bpfel-unknown-none";
/// The probes read no registers, so the architecture named here does not reach the object.
const RUSTFLAGS: [&str; 3] =
    ["--cfg=bpf_target_arch=\"x86_64\"", "-Cdebuginfo=2", "-Clink-arg=--btf"];

#[derive(clap::Args)]
pub struct Args {
    /// Change nothing, and fail unless the committed object is the same byte for byte
    #[arg(long)]
    check: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.check {
        return check();
    }
    fs::write(root().join(OBJECT), build()?).with_context(|| format!("cannot write {OBJECT}"))?;
    step(format!("wrote {OBJECT}"));
    Ok(())
}

pub fn check() -> Result<()> {
    let committed = fs::read(root().join(OBJECT));
    compare(&committed.with_context(|| format!("cannot read {OBJECT}"))?, &build()?)?;
    step(format!("{OBJECT} is what its sources build"));
    Ok(())
}

fn compare(committed: &[u8], built: &[u8]) -> Result<()> {
    if committed == built {
        return Ok(());
    }
    let offset = committed.iter().zip(built).take_while(|(old, new)| old == new).count();
    bail!(
        "{OBJECT} is not what its sources build: it has {} bytes, the build has {}, and they \
         differ from byte {offset}. After a change to the probes, run `cargo xtask ebpf`",
        committed.len(),
        built.len()
    )
}

fn build() -> Result<Vec<u8>> {
    toolchain::install()?;
    let build_dir = target_dir().join("ebpf");
    let output_dir = build_dir.join(TARGET);
    // Cargo would not notice another linker. What was built for the host can stay.
    if output_dir.exists() {
        fs::remove_dir_all(&output_dir)?;
    }
    step("building the probes");
    cargo()
        .current_dir(root().join(CRATE))
        .env("RUSTC", toolchain::RUSTC)
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTC_WRAPPER", root().join("xtask/src/ebpf/rustc-wrapper.sh"))
        .env("CARGO_INCREMENTAL", "0")
        .env("CARGO_ENCODED_RUSTFLAGS", RUSTFLAGS.join("\x1f"))
        .args(["build", "--release", "--bin", "probes", "--target", TARGET, "--target-dir"])
        .arg(&build_dir)
        .arg("--locked")
        .run()?;
    // BTF is made from the DWARF, which has then served its purpose.
    let object = output_dir.join("probes.bpf.o");
    Command::new(Path::new(toolchain::LLVM_BIN).join("llvm-objcopy"))
        .arg("--strip-debug")
        .args([&output_dir.join("release/probes"), &object])
        .run()?;
    Ok(fs::read(object)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_difference_is_refused_with_its_place() {
        compare(b"probes", b"probes").unwrap();
        for (built, place) in [("prebes", "byte 2."), ("probe", "byte 5."), ("probes!", "byte 6.")]
        {
            let error = compare(b"probes", built.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(place), "{error}");
        }
    }

    #[test]
    fn the_compiler_is_told_nothing_that_depends_on_the_directory() {
        let output = Command::new(root().join("xtask/src/ebpf/rustc-wrapper.sh"))
            .env("CARGO_PKG_NAME", "common")
            .env("CARGO_MANIFEST_DIR", "/some where/common")
            .args(["printf", "%s|", "--target", TARGET, "-C", "metadata=1f2e", "a b"])
            .read()
            .unwrap();
        let expected = "-C|metadata=common|a b|--remap-path-prefix=/some where/common=common|";
        assert!(output.ends_with(expected), "{output}");
    }
}
