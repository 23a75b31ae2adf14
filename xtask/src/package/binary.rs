//! A built daemon: which machine it is for, and what it asks of that machine.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};

use crate::architecture::Architecture;
use crate::debian;
use crate::shell::Run;

/// That of RHEL 9 and Amazon Linux 2023. `config/deb/control` promises it too.
const OLDEST_GLIBC: [u32; 2] = [2, 34];
/// How the names of glibc's libraries start, and libgcc's.
const LIBRARIES: [&str; 4] = ["libc.so.", "libm.so.", "ld-linux-", "libgcc_s.so."];

pub struct Binary {
    pub path: PathBuf,
    pub architecture: Architecture,
}

impl Binary {
    /// Fails if the binary needs more than the packages promise.
    pub fn inspect(path: &Path) -> Result<Self> {
        debian::install(&["binutils"])?;
        let report = Command::new("readelf")
            .env("LC_ALL", "C")
            .args(["--wide", "--file-header", "--dynamic", "--version-info"])
            .arg(path)
            .read()?;
        let architecture = check_needs(&report).and_then(|()| architecture(&report));
        let architecture =
            architecture.with_context(|| format!("cannot pack {}", path.display()))?;
        Ok(Self { path: path.into(), architecture })
    }

    /// A command that runs it here, under emulation if it must.
    pub fn command(&self) -> Result<Command> {
        if self.architecture.is_host() {
            return Ok(Command::new(&self.path));
        }
        // The compiler brings the libraries.
        self.architecture.install_gcc()?;
        debian::install(&["qemu-user-static"])?;
        let mut qemu = Command::new(format!("qemu-{}-static", self.architecture.kernel_name()));
        qemu.arg("-L").arg(format!("/usr/{}", self.architecture.gnu_triple())).arg(&self.path);
        Ok(qemu)
    }
}

fn architecture(report: &str) -> Result<Architecture> {
    match report.lines().find_map(|line| line.trim().strip_prefix("Machine:")).map(str::trim) {
        Some("Advanced Micro Devices X86-64") => Ok(Architecture::X86_64),
        Some("AArch64") => Ok(Architecture::Arm64),
        other => bail!("it is for {}, not x86-64 or arm64", other.unwrap_or("no machine")),
    }
}

fn check_needs(report: &str) -> Result<()> {
    for line in report.lines() {
        if let Some((_, library)) = line.split_once("Shared library: [") {
            let library = library.trim_end_matches(']');
            let known = LIBRARIES.iter().any(|name| library.starts_with(name));
            ensure!(known, "it needs {library}, which the packages do not depend on");
        } else if let Some((_, rest)) = line.split_once("Name: GLIBC_") {
            let version = rest.split(' ').next().unwrap_or_default();
            // Those that are no number, as ABI_DT_RELR, came later.
            let numbers: Result<Vec<u32>, _> = version.split('.').map(str::parse).collect();
            let [major, minor] = OLDEST_GLIBC;
            ensure!(
                numbers.is_ok_and(|numbers| numbers[..] <= OLDEST_GLIBC[..]),
                "it needs GLIBC_{version}, but must run on glibc {major}.{minor}; build it on \
                 Debian 12, and see `readelf --dyn-syms` for the function that asks for more"
            );
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Compiles a program around the C expression `call`, and inspects it.
    fn inspect_call(call: &str, libraries: &[&str]) -> Result<Binary> {
        let directory = tempfile::tempdir().unwrap();
        let [source, program] = ["main.c", "main"].map(|name| directory.path().join(name));
        std::fs::write(&source, format!("#include <stdlib.h>\nint main() {{ return {call}; }}"))?;
        let mut gcc = Command::new("gcc");
        gcc.arg("-o").args([&program, &source]).arg("-Wl,--no-as-needed").args(libraries).run()?;
        Binary::inspect(&program)
    }

    #[test]
    fn a_real_binary_is_held_to_what_the_packages_promise() {
        assert!(inspect_call("rand()", &[]).unwrap().architecture.is_host());
        let refusal =
            |call, libraries| format!("{:#}", inspect_call(call, libraries).err().unwrap());
        assert!(refusal("arc4random()", &[]).contains("needs GLIBC_2.36"));
        assert!(refusal("rand()", &["-lresolv"]).contains("needs libresolv.so.2,"));
    }

    #[test]
    fn versions_are_compared_as_numbers() {
        let accepts = |version| check_needs(&format!("Name: GLIBC_{version}  Flags: none")).is_ok();
        assert!(["2.2.5", "2.4", "2.34"].into_iter().all(accepts));
        assert!(!["2.35", "2.100", "3.0", "ABI_DT_RELR", "PRIVATE"].into_iter().any(accepts));
    }

    #[test]
    fn the_deb_depends_on_the_same_glibc() {
        let [major, minor] = OLDEST_GLIBC;
        let control = include_str!("../../../config/deb/control");
        assert!(control.contains(&format!("libc6 (>= {major}.{minor})")));
    }
}
