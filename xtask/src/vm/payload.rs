//! The files that are put into a guest for its checks.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::base;
use super::guest::Guest;
use super::scenario::Scenario;
use crate::architecture::Architecture;
use crate::package;
use crate::shell::{Run, step};
use crate::workspace::{cargo, root};

/// The commit of the release that upgrades are tested from, 0.1.0.
const RELEASED_COMMIT: &str = "9ba5c43";

/// Each file, and its path in the guest.
pub struct Payload(Vec<(PathBuf, String)>);

impl Payload {
    /// Makes in `directory` what `scenarios` need.
    pub fn prepare(
        daemon: &Path,
        architecture: Architecture,
        scenarios: &[Scenario],
        directory: &Path,
    ) -> Result<Self> {
        fs::create_dir_all(directory)?;
        let mut payload = Self(Vec::new());
        payload.add(package::deb(daemon, directory)?, "/root/prefetchd.deb");
        payload
            .add(compile("subject", "-static", architecture, directory)?, "/usr/local/bin/subject");
        payload.add(compile("gauge", "-static", architecture, directory)?, "/usr/bin/gauge");
        payload.add(checks().join("common.sh"), "/root/common.sh");
        for scenario in scenarios {
            payload.add_to_home(checks().join(format!("{scenario}.sh")));
        }
        if scenarios.contains(&Scenario::Service) {
            payload.add(package::rpm(daemon, directory)?, "/root/prefetchd.rpm");
        }
        if scenarios.contains(&Scenario::Container) {
            payload
                .add(compile("subject", "-pie", architecture, directory)?, "/root/dynamic-subject");
        }
        if scenarios.contains(&Scenario::Recipes) {
            payload.add_to_home(root().join("docs/recipes.md"));
        }
        if scenarios.contains(&Scenario::Upgrade) {
            payload.add(released_deb()?, "/root/released.deb");
        }
        if scenarios.contains(&Scenario::Tarball) {
            let tarball = package::tarball(daemon, directory)?;
            payload.add_to_home(package::write_checksum(&tarball)?);
            payload.add_to_home(tarball);
        }
        Ok(payload)
    }

    fn add(&mut self, file: PathBuf, destination: &str) {
        self.0.push((file, destination.to_owned()));
    }

    fn add_to_home(&mut self, file: PathBuf) {
        let destination = format!("/root/{}", file.file_name().unwrap_or_default().display());
        self.add(file, &destination);
    }

    pub fn put_into(&self, guest: &Guest) -> Result<()> {
        self.0.iter().try_for_each(|(file, destination)| guest.put(file, destination))
    }
}

fn checks() -> PathBuf {
    root().join("xtask/src/vm/checks")
}

/// `linking` is an option of gcc.
pub fn compile(
    name: &str,
    linking: &str,
    architecture: Architecture,
    directory: &Path,
) -> Result<PathBuf> {
    let program = directory.join(format!("{name}{linking}"));
    Command::new(architecture.install_gcc()?)
        .args(["-O", "-Wall", linking, "-o"])
        .args([&program, &checks().join(name).with_extension("c")])
        .run()?;
    Ok(program)
}

/// The release's .deb, built once by that commit's own task.
fn released_deb() -> Result<PathBuf> {
    let deb = base::directory().join(format!("released-{RELEASED_COMMIT}.deb"));
    if deb.exists() {
        return Ok(deb);
    }
    step(format!("building the package of commit {RELEASED_COMMIT}"));
    let checkout = tempfile::tempdir_in(base::directory())?;
    let archive = checkout.path().join("source.tar");
    Command::new("git")
        .current_dir(root())
        .args(["archive", RELEASED_COMMIT, "--output"])
        .arg(&archive)
        .run()
        .context("the upgrade needs a clone with its history")?;
    Command::new("tar").current_dir(&checkout).arg("-xf").arg(archive).run()?;
    let old_cargo = |arguments: &[&str]| {
        cargo().current_dir(&checkout).env_remove("CARGO_TARGET_DIR").args(arguments).run()
    };
    old_cargo(&["build", "--locked", "--quiet", "--package", "prefetchd"])?;
    old_cargo(&["xtask", "package", "--binary", "target/debug/prefetchd"])?;
    let built = fs::read_dir(checkout.path().join("target/package"))?
        .flatten()
        .map(|file| file.path())
        .find(|file| file.extension().is_some_and(|extension| extension == "deb"));
    fs::rename(built.context("the release's task wrote no .deb")?, &deb)?;
    Ok(deb)
}
