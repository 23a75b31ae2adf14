//! Packages that are fetched and unpacked without this machine's dpkg knowing of them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::architecture::Architecture;
use crate::shell::Run;

pub struct Archive {
    architecture: Architecture,
    scratch: TempDir,
}

impl Archive {
    /// `sources` are lines of a sources.list.
    pub(super) fn open(architecture: Architecture, sources: BTreeSet<String>) -> Result<Self> {
        let archive = Self { architecture, scratch: tempfile::tempdir()? };
        fs::create_dir_all(archive.scratch.path().join("lists/partial"))?;
        fs::write(archive.scratch.path().join("sources.list"), Vec::from_iter(sources).join("\n"))?;
        archive.apt("apt-get").args(["-qq", "update"]).run()?;
        Ok(archive)
    }

    /// The release, as `uname -r` gives it, of the kernel that `metapackage` stands for.
    pub fn kernel_release(&self, metapackage: &str) -> Result<String> {
        let dependencies = self.apt("apt-cache").args(["depends", metapackage]).read()?;
        let mut releases =
            dependencies.lines().filter_map(|it| it.split_once("Depends: linux-image-"));
        Ok(releases.next().with_context(|| format!("{metapackage} names no kernel"))?.1.to_owned())
    }

    pub fn unpack(&self, package: &str, tree: &Path) -> Result<()> {
        let downloads = tempfile::tempdir_in(&self.scratch)?;
        self.apt("apt-get").current_dir(&downloads).args(["-qq", "download", package]).run()?;
        let file = fs::read_dir(&downloads)?.next().context("apt-get downloaded nothing")??.path();
        fs::create_dir_all(tree)?;
        Command::new("dpkg-deb").arg("--extract").args([&file, tree]).run()
    }

    fn apt(&self, program: &str) -> Command {
        let (name, scratch) = (self.architecture.debian_name(), self.scratch.path().display());
        let mut apt = Command::new(program);
        apt.args([
            format!("-oAPT::Architecture={name}"),
            format!("-oAPT::Architectures={name}"),
            format!("-oDir::Etc::SourceList={scratch}/sources.list"),
            format!("-oDir::State::Lists={scratch}/lists"),
            format!("-oDir::Cache={scratch}"),
        ]);
        apt.args(["-oDir::Etc::SourceParts=/dev/null", "-oDir::State::status=/dev/null"]);
        apt.arg("-oAPT::Sandbox::User=root");
        apt
    }
}
