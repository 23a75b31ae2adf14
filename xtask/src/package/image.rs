//! An OCI image archive, written without a registry or a container runtime.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::{Binary, VERSION, copy, normalize_modes};
use crate::architecture::Architecture;
use crate::shell::Run;
use crate::workspace::root;

const MEDIA_TYPE: &str = "application/vnd.oci.image";
/// All that [`Binary::inspect`] allows a daemon to need, besides the loader.
const LIBRARIES: [&str; 3] = ["libc.so.6", "libm.so.6", "libgcc_s.so.1"];

/// Packs one daemon for each architecture in `directory`, as the image `localhost/prefetchd`.
pub fn image(daemons: &[PathBuf], directory: &Path) -> Result<PathBuf> {
    let scratch = tempfile::tempdir_in(directory)?;
    let layout = Layout(scratch.path().join("layout"));
    fs::create_dir_all(layout.blobs())?;
    let mut manifests = Vec::new();
    for daemon in daemons {
        let daemon = Binary::inspect(daemon)?;
        let tree = scratch.path().join(daemon.architecture.debian_name());
        stage(&daemon, &tree)?;
        manifests.push(layout.add_manifest(&tree, daemon.architecture)?);
    }
    let mut index = layout.add_json("index", &index_of(&manifests))?;
    let name = format!("localhost/prefetchd:{VERSION}");
    index["annotations"] =
        json!({"io.containerd.image.name": name, "org.opencontainers.image.ref.name": name});
    fs::write(layout.0.join("index.json"), index_of(&[index]).to_string())?;
    fs::write(layout.0.join("oci-layout"), json!({"imageLayoutVersion": "1.0.0"}).to_string())?;
    let archive = directory.join(format!("prefetchd-{VERSION}-oci.tar"));
    tar(&layout.0, &archive)?;
    Ok(archive)
}

fn index_of(manifests: &[Value]) -> Value {
    let media_type = format!("{MEDIA_TYPE}.index.v1+json");
    json!({"schemaVersion": 2, "mediaType": media_type, "manifests": manifests})
}

/// The daemon, and the libraries that its compiler linked it to.
fn stage(daemon: &Binary, tree: &Path) -> Result<()> {
    copy(&daemon.path, &tree.join("usr/bin/prefetchd"))?;
    let gcc = daemon.architecture.install_gcc()?;
    let loader = match daemon.architecture {
        Architecture::X86_64 => "lib64/ld-linux-x86-64.so.2",
        Architecture::Arm64 => "lib/ld-linux-aarch64.so.1",
    };
    let libraries =
        LIBRARIES.map(|name| format!("lib/{}/{name}", daemon.architecture.gnu_triple()));
    for path in libraries.iter().map(Path::new).chain([Path::new(loader)]) {
        let name = path.file_name().unwrap_or_default().display();
        let found = Command::new(&gcc).arg(format!("-print-file-name={name}")).read()?;
        copy(Path::new(&found), &tree.join(path))?;
    }
    for file in ["COPYRIGHT", "LICENSE-APACHE", "LICENSE-MIT"] {
        copy(&root().join(file), &tree.join("usr/share/doc/prefetchd").join(file))?;
    }
    for package in ["libc6", "libgcc-s1"] {
        let licence = Path::new("usr/share/doc").join(package).join("copyright");
        copy(&Path::new("/").join(&licence), &tree.join(licence))?;
    }
    fs::create_dir_all(tree.join("var/lib/prefetchd"))?;
    normalize_modes(tree)
}

/// The same tree always gives the same bytes.
fn tar(tree: &Path, archive: &Path) -> Result<()> {
    let entries = fs::read_dir(tree)?.map(|entry| Ok(entry?.file_name()));
    let mut entries = entries.collect::<Result<Vec<_>>>()?;
    entries.sort();
    Command::new("tar")
        .args([
            "--create",
            "--sort=name",
            "--owner=root:0",
            "--group=root:0",
            "--mtime=@0",
            "--file",
        ])
        .arg(archive)
        .arg("--directory")
        .arg(tree)
        .args(entries)
        .run()
}

/// The directory that becomes the archive.
struct Layout(PathBuf);

impl Layout {
    fn blobs(&self) -> PathBuf {
        self.0.join("blobs/sha256")
    }

    fn add_manifest(&self, tree: &Path, architecture: Architecture) -> Result<Value> {
        let layer = self.add_blob("layer.v1.tar", |file| tar(tree, file))?;
        let config = json!({
            "os": "linux",
            "architecture": architecture.debian_name(),
            "config": {"Entrypoint": ["/usr/bin/prefetchd"], "Cmd": ["run"], "Env": ["PATH=/usr/bin"]},
            "rootfs": {"type": "layers", "diff_ids": [layer["digest"]]},
        });
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": format!("{MEDIA_TYPE}.manifest.v1+json"),
            "config": self.add_json("config", &config)?,
            "layers": [layer],
        });
        let mut descriptor = self.add_json("manifest", &manifest)?;
        descriptor["platform"] = json!({"os": "linux", "architecture": architecture.debian_name()});
        Ok(descriptor)
    }

    fn add_json(&self, kind: &str, content: &Value) -> Result<Value> {
        self.add_blob(&format!("{kind}.v1+json"), |file| Ok(fs::write(file, content.to_string())?))
    }

    /// Returns its descriptor.
    fn add_blob(&self, kind: &str, write: impl FnOnce(&Path) -> Result<()>) -> Result<Value> {
        let file = self.blobs().join("new");
        write(&file)?;
        let line = Command::new("sha256sum").stdin(fs::File::open(&file)?).read()?;
        let digest = line.split(' ').next().context("sha256sum printed nothing")?;
        let size = file.metadata()?.len();
        fs::rename(file, self.blobs().join(digest))?;
        let (media_type, digest) = (format!("{MEDIA_TYPE}.{kind}"), format!("sha256:{digest}"));
        Ok(json!({"mediaType": media_type, "digest": digest, "size": size}))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_chart_names_this_version_of_the_image() {
        let chart = include_str!("../../../config/helm/prefetchd/Chart.yaml");
        let version = super::VERSION;
        assert!(chart.ends_with(&format!("version: {version}\nappVersion: {version}\n")));
    }
}
