//! A program in a new container, which runc starts on a new overlay of a stage's image.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::{Value, json};

use super::Rig;
use super::launch::Launch;
use super::mount::Mount;
use super::stage::{ENVIRONMENT, Sample, Stage};
use crate::bench::programs::Program;
use crate::shell::Run;

const CGROUP_V2_ROOT: &str = "/sys/fs/cgroup";

/// The time includes the runtime's own start and end.
pub fn launch(rig: &Rig, stage: &Stage, program: Program) -> Result<Sample> {
    let container = Container::create(rig, stage, program)?;
    let mut run = container.runc();
    run.args(["run", "--bundle"]).arg(&container.bundle).arg(&container.id);
    stage.sample(|| Launch::start(rig, run, None, &rig.watched)?.finish())
}

struct Container {
    id: String,
    bundle: PathBuf,
    _overlay: Mount,
}

impl Container {
    fn create(rig: &Rig, stage: &Stage, program: Program) -> Result<Self> {
        let bundle = rig.new_directory("container")?;
        let id = format!("prefetchd-bench-{:016x}", fastrand::u64(..));
        // The container stays below the watched cgroup. With cgroup v1 beside v2, a relative path
        // does that, and leaves nothing behind in the other hierarchies.
        let cgroup = if Path::new(CGROUP_V2_ROOT).join("cgroup.controllers").exists() {
            Path::new("/").join(rig.watched.path.strip_prefix(CGROUP_V2_ROOT)?).join(&id)
        } else {
            PathBuf::from(&id)
        };
        let configuration = configuration(program, &stage.home, &cgroup);
        fs::write(bundle.join("config.json"), configuration.to_string())?;
        Ok(Self { id, _overlay: Mount::overlay(&stage.root, &bundle)?, bundle })
    }

    fn runc(&self) -> Command {
        let mut runc = Command::new("runc");
        runc.arg("--root").arg(self.bundle.join("state"));
        runc
    }
}

impl Drop for Container {
    /// runc cleans up by itself, unless it was killed.
    fn drop(&mut self) {
        if self.bundle.join("state").join(&self.id).exists()
            && let Err(error) = self.runc().args(["delete", "--force", &self.id]).run()
        {
            eprintln!("cannot delete a container: {error:#}");
        }
    }
}

fn configuration(program: Program, home: &Path, cgroup: &Path) -> Value {
    let pseudo = |kind, place| json!({"type": kind, "source": kind, "destination": place});
    let namespaces = ["pid", "ipc", "uts", "mount", "network"].map(|kind| json!({"type": kind}));
    json!({
        "ociVersion": "1.0.2",
        "root": {"path": "root"},
        "process": {
            "args": program.argv(),
            "env": ENVIRONMENT.map(|(name, value)| format!("{name}={value}")),
            "cwd": "/tmp",
            "user": {"uid": 0, "gid": 0},
        },
        "mounts": [
            pseudo("proc", "/proc"),
            pseudo("tmpfs", "/dev"),
            pseudo("tmpfs", "/dev/shm"),
            pseudo("tmpfs", "/tmp"),
            {"type": "sysfs", "source": "sysfs", "destination": "/sys", "options": ["ro"]},
            {"type": "bind", "source": home, "destination": "/root", "options": ["bind"]},
        ],
        "linux": {"namespaces": namespaces, "cgroupsPath": cgroup},
    })
}
