//! `cargo xtask runtimes`: the daemon beside real containerd and podman, and in a pod.
//!
//! `checks.sh` runs as process 1 of new pid, mount and network namespaces, which stand for a node.

mod tools;

use std::path::PathBuf;

use anyhow::Result;

use self::tools::Tools;
use crate::architecture::Architecture;
use crate::package;
use crate::shell::{Run, as_root, remove_tree, step};
use crate::vm::compile;
use crate::workspace::{Daemon, root, target_dir};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    pub daemon: Daemon,
}

pub fn run(args: Args) -> Result<()> {
    let (tools, daemon) = (Tools::install()?, args.daemon.build()?);
    let scratch: PathBuf = tempfile::tempdir_in(target_dir())?.keep();
    let check = || {
        for program in ["subject", "gauge"] {
            let built = compile(program, "-static", Architecture::host()?, &scratch)?;
            std::fs::rename(built, scratch.join(program))?;
        }
        std::fs::rename(
            package::image(std::slice::from_ref(&daemon), &scratch)?,
            scratch.join("image.tar"),
        )?;
        std::os::unix::fs::symlink(&daemon, scratch.join("prefetchd"))?;
        step("containerd and podman");
        as_root("unshare")
            .args(["--mount", "--net", "--pid", "--fork", "--mount-proc", "--kill-child", "sh"])
            .arg(root().join("xtask/src/runtimes/checks.sh"))
            .args([root(), &tools.directory, &scratch])
            .run()
    };
    check().and(remove_tree(&scratch))
}
