//! A program in a new container, which runc starts on a new overlay of a stage's image.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::Rig;
use super::launch::Launch;
use super::mount::Mount;
use super::stage::{ENVIRONMENT, Sample, Stage};
use crate::bench::programs::Program;
use crate::shell::Run;

const CGROUPS: &str = "/sys/fs/cgroup";

/// The time includes the runtime's own start and end.
pub fn launch(rig: &Rig, stage: &Stage, program: Program) -> Result<Sample> {
    run(rig, stage, program.argv())
}

/// runc moves a container to a cgroup by rules of its own, and the daemon must still see it there.
pub fn ensure_watched(rig: &Rig, stage: &Stage) -> Result<()> {
    let membership = format!("^0::/{}/", watched_path(rig)?.display());
    let found = run(rig, stage, &["/usr/bin/grep", "-q", &membership, "/proc/self/cgroup"]);
    found.map(drop).context("runc starts no container in the cgroup that the daemon watches")
}

fn run(rig: &Rig, stage: &Stage, argv: &[&str]) -> Result<Sample> {
    let container = Container::create(rig, stage, argv)?;
    stage.sample(|| container.start(rig)?.finish())
}

/// From the root of cgroup v2.
fn watched_path(rig: &Rig) -> Result<&Path> {
    Ok(rig.watched.path.strip_prefix(rig.top.path.parent().context("no cgroup root")?)?)
}

pub struct Container {
    id: String,
    bundle: PathBuf,
    parent_cgroup: PathBuf,
    _overlay: Mount,
}

impl Container {
    pub fn create(rig: &Rig, stage: &Stage, argv: &[&str]) -> Result<Self> {
        let bundle = rig.new_directory("container")?;
        let id = format!("{:016x}", fastrand::u64(..));
        let parent_cgroup = watched_path(rig)?.to_owned();
        // With cgroup v1 beside v2, runc takes a relative path from v2's root, and in each v1
        // hierarchy from its own cgroup, so that the container stays within our limits.
        let has_only_v2 = Path::new(CGROUPS).join("cgroup.controllers").exists();
        let cgroup = Path::new(if has_only_v2 { "/" } else { "" }).join(&parent_cgroup).join(&id);
        fs::write(
            bundle.join("config.json"),
            configuration(argv, &stage.home, &cgroup).to_string(),
        )?;
        Ok(Self { id, parent_cgroup, _overlay: Mount::overlay(&stage.root, &bundle)?, bundle })
    }

    pub fn start<'a>(&self, rig: &'a Rig) -> Result<Launch<'a>> {
        let mut run = self.runc();
        run.args(["run", "--bundle"]).arg(&self.bundle).arg(&self.id);
        Launch::start(rig, run, None, &rig.watched)
    }

    /// runc makes the parents of a container's cgroup in each v1 hierarchy, and leaves them.
    fn remove_v1_parents(&self) -> Result<()> {
        for line in fs::read_to_string("/proc/self/cgroup")?.lines() {
            let [_, controllers, own] = line.splitn(3, ':').collect::<Vec<_>>()[..] else {
                continue;
            };
            if controllers.is_empty() {
                continue;
            }
            let own = PathBuf::from(format!(
                "{CGROUPS}/{}{own}",
                controllers.trim_start_matches("name=")
            ));
            let parents = self.parent_cgroup.ancestors().filter(|it| it.file_name().is_some());
            parents.map(|it| own.join(it)).filter(|it| it.exists()).try_for_each(fs::remove_dir)?;
        }
        Ok(())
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
        if let Err(error) = self.remove_v1_parents() {
            eprintln!("cannot remove a container's cgroups: {error:#}");
        }
    }
}

fn configuration(argv: &[&str], home: &Path, cgroup: &Path) -> Value {
    let pseudo = |kind, place| json!({"type": kind, "source": kind, "destination": place});
    let namespaces = ["pid", "ipc", "uts", "mount", "network"].map(|kind| json!({"type": kind}));
    json!({
        "ociVersion": "1.0.2",
        "root": {"path": "root"},
        "process": {
            "args": argv,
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
