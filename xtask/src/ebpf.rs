//! `cargo xtask ebpf`: rebuilds the probes' object.
//!
//! The object is committed, so that stable Rust alone builds the daemon. Beside it lies a digest of
//! its sources and of itself, by which a test notices that it is stale.

use std::hash::Hasher;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::debian;
use crate::shell::{Run, step};
use crate::workspace::{cargo, root, target_dir};

pub const CRATE: &str = "prefetchd-ebpf";
const OBJECT: &str = "prefetchd/src/observe/probes.bpf.o";
const DIGEST: &str = "prefetchd/src/observe/probes.bpf.digest";
const TARGET: &str = "bpfel-unknown-none";
const LLVM_BIN: &str = "/usr/lib/llvm-22/bin";
const LINKER_VERSION: &str = "0.13.0";

pub fn run() -> Result<()> {
    debian::install(&["llvm-22"])?;
    install_linker()?;
    let build_dir = target_dir().join("ebpf");
    step("building the probes");
    compiler()?
        .current_dir(root().join(CRATE))
        .env("CARGO_ENCODED_RUSTFLAGS", rustflags().join("\x1f"))
        .args(["--release", "--bin", "probes", "--target", TARGET, "--target-dir"])
        .arg(&build_dir)
        .run()?;
    // BTF is made from the DWARF, which has then served its purpose.
    Command::new(Path::new(LLVM_BIN).join("llvm-objcopy"))
        .arg("--strip-debug")
        .args([build_dir.join(TARGET).join("release/probes"), root().join(OBJECT)])
        .run()?;
    fs::write(root().join(DIGEST), digest(root())?)?;
    step(format!("wrote {OBJECT}"));
    Ok(())
}

fn install_linker() -> Result<()> {
    if Command::new("bpf-linker").arg("--version").succeeds() {
        return Ok(());
    }
    debian::install(&["llvm-22-dev"])?;
    step("installing bpf-linker");
    cargo()
        .env("PATH", format!("{LLVM_BIN}:{}", env::var("PATH")?))
        .args(["install", "bpf-linker", "--locked", "--version", LINKER_VERSION])
        .args(["--no-default-features", "--features", "llvm-22"])
        .run()
}

/// A `cargo build` that has a `core` for BPF: nightly's from source, or else Debian's prebuilt one.
fn compiler() -> Result<Command> {
    if nightly_sysroot().is_some_and(|sysroot| sysroot.join("lib/rustlib/src/rust").is_dir()) {
        let mut build = Command::new("rustup");
        build.args(["run", "nightly", "cargo", "build", "-Zbuild-std=core"]).env_remove("RUSTC");
        return Ok(build);
    }
    debian::install(&["rustc-web", "libstd-rust-web-dev-bpf"])?;
    let mut build = cargo();
    build.arg("build").env("RUSTC", "/usr/bin/rustc").env("RUSTC_BOOTSTRAP", "1");
    Ok(build)
}

fn nightly_sysroot() -> Option<PathBuf> {
    let query = ["run", "nightly", "rustc", "--print", "sysroot"];
    let output = Command::new("rustup").args(query).output().ok()?;
    let path = String::from_utf8(output.stdout).ok()?;
    output.status.success().then(|| path.trim_end().into())
}

fn rustflags() -> Vec<String> {
    // The probes read no registers, so the architecture named here does not reach the object.
    let flags = ["--cfg=bpf_target_arch=\"x86_64\"", "-Cdebuginfo=2", "-Clink-arg=--btf"];
    // BTF's line table names source files; keep the builder's directories out of it.
    let remap = |from: &Path, to| format!("--remap-path-prefix={}={to}", from.display());
    let mut flags = Vec::from(flags.map(String::from));
    flags.push(remap(root(), "."));
    flags.extend(nightly_sysroot().map(|sysroot| remap(&sysroot, "rust")));
    let cargo_home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let cargo_home = cargo_home.or_else(|| Some(env::home_dir()?.join(".cargo")));
    let registries = cargo_home.and_then(|home| fs::read_dir(home.join("registry/src")).ok());
    flags
        .extend(registries.into_iter().flatten().flatten().map(|dir| remap(&dir.path(), "crates")));
    flags
}

/// One line that changes with the object and with any file that it is built from.
fn digest(root: &Path) -> Result<String> {
    let mut files = vec![root.join(OBJECT), root.join(CRATE).join("Cargo.lock")];
    for name in [CRATE, "prefetchd-common"] {
        files.push(root.join(name).join("Cargo.toml"));
        list_files(&root.join(name).join("src"), &mut files)?;
    }
    files.sort();
    let mut hasher = twox_hash::XxHash3_64::new();
    for file in files {
        let content = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
        hasher.write(file.strip_prefix(root)?.as_os_str().as_encoded_bytes());
        hasher.write(&(content.len() as u64).to_le_bytes());
        hasher.write(&content);
    }
    Ok(format!("xxh3:{:016x}\n", hasher.finish()))
}

fn list_files(directory: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    let entries = fs::read_dir(directory);
    for entry in entries.with_context(|| format!("cannot list {}", directory.display()))? {
        let path = entry?.path();
        if path.is_dir() {
            list_files(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_object_is_built_from_the_committed_sources() {
        let recorded = fs::read_to_string(root().join(DIGEST)).unwrap();
        assert_eq!(recorded, digest(root()).unwrap(), "{OBJECT} is stale: run `cargo xtask ebpf`");
    }

    #[test]
    fn the_digest_follows_every_source() {
        let checkout = tempfile::tempdir().unwrap();
        let write = |file: &str, content: &str| {
            let path = checkout.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        };
        let files = [
            OBJECT,
            "prefetchd-ebpf/Cargo.lock",
            "prefetchd-ebpf/Cargo.toml",
            "prefetchd-ebpf/src/deep/walk.rs",
            "prefetchd-common/Cargo.toml",
            "prefetchd-common/src/lib.rs",
        ];
        files.iter().for_each(|file| write(file, "old"));
        for file in files {
            let before = digest(checkout.path()).unwrap();
            write(file, "new");
            assert_ne!(before, digest(checkout.path()).unwrap(), "{file}");
        }
    }
}
