//! The runtimes and Kubernetes's tools, unpacked below the target directory. Installing the runtimes'
//! packages would start their services.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::architecture::Architecture;
use crate::debian;
use crate::shell::{Run, step};
use crate::workspace::target_dir;

const RUNTIMES: [&str; 5] = ["containerd", "runc", "podman", "conmon", "libsubid4"];
/// What those and the checks need, and what starts nothing.
const INSTALLED: [&str; 9] = [
    "curl",
    "e2fsprogs",
    "iproute2",
    "jq",
    "libdevmapper1.02.1",
    "libglib2.0-0",
    "libgpgme11",
    "libseccomp2",
    "python3-venv",
];
const PYTHON_PACKAGES: [&str; 2] =
    ["container-runtime-interface-api==2.0.1", "kubernetes-validate==1.37.0"];

pub struct Tools {
    pub directory: PathBuf,
}

impl Tools {
    pub fn install() -> Result<Self> {
        debian::install(&INSTALLED)?;
        let tools = Self { directory: target_dir().join("tools/runtimes") };
        tools.once("debian", |tree| {
            let archive = debian::stable(Architecture::host()?)?;
            RUNTIMES.iter().try_for_each(|package| archive.unpack(package, &tree))
        })?;
        tools.once("python", |tree| {
            Command::new("/usr/bin/python3").args(["-m", "venv"]).arg(&tree).run()?;
            Command::new(tree.join("bin/pip"))
                .args(["install", "--quiet"])
                .args(PYTHON_PACKAGES)
                .run()
        })?;
        if !Command::new("helm").arg("version").succeeds() {
            tools.once("helm", |tree| {
                Command::new("micromamba")
                    .args(["create", "--yes", "--quiet", "--channel", "conda-forge", "--prefix"])
                    .arg(tree)
                    .arg("kubernetes-helm=4")
                    .run()
                    .context(
                        "Debian has no helm: put it on the PATH, or micromamba to fetch it with",
                    )
            })?;
        }
        Ok(tools)
    }

    /// Has `install` fill the directory `name`, unless it has before.
    fn once(&self, name: &str, install: impl FnOnce(PathBuf) -> Result<()>) -> Result<()> {
        let tree = self.directory.join(name);
        let mark = tree.with_extension("done");
        if !mark.exists() {
            step(format!("installing {}", tree.display()));
            let _ = fs::remove_dir_all(&tree);
            fs::create_dir_all(&self.directory)?;
            install(tree)?;
            fs::write(mark, "")?;
        }
        Ok(())
    }
}
