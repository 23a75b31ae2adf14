//! Replaces several files, or none if one of them cannot be written.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempPath;

/// New files, each beside the one that it will replace. Dropped uncommitted, it removes them.
#[derive(Default)]
pub struct Staging {
    files: Vec<(TempPath, PathBuf)>,
}

impl Staging {
    pub fn file(&mut self, path: PathBuf, content: &[u8], mode: u32) -> Result<()> {
        self.stage(path, |new| {
            let mut file = File::create_new(new)?;
            file.write_all(content)?;
            file.set_permissions(Permissions::from_mode(mode))?;
            file.sync_all()
        })
    }

    pub fn link(&mut self, path: PathBuf, target: &Path) -> Result<()> {
        self.stage(path, |new| symlink(target, new))
    }

    fn stage(&mut self, path: PathBuf, create: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
        let new = path.with_added_extension("new");
        self.files.push((TempPath::try_from_path(&new)?, path.clone()));
        path.parent()
            .map_or(Ok(()), fs::create_dir_all)
            .and_then(|()| remove_if_present(&new))
            .and_then(|()| create(&new))
            .map_err(|error| {
                let mend = match error.kind() {
                    ErrorKind::ReadOnlyFilesystem => {
                        " (where the system is generated, as on NixOS, declare a service there \
                         that runs `prefetchd run`)"
                    }
                    _ => "",
                };
                let message = format!("installed nothing: cannot write {}{mend}", path.display());
                anyhow::Error::new(error).context(message)
            })
    }

    /// Renames the files into place, which works on a running binary too.
    pub fn commit(self) -> Result<()> {
        self.files.into_iter().try_for_each(|(new, path)| {
            new.persist(&path).with_context(|| format!("cannot replace {}", path.display()))
        })
    }
}

pub fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
