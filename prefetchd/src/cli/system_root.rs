//! The root directory of the running system, or of an image that is mounted somewhere.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

/// Free of symlinks.
pub struct SystemRoot(PathBuf);

impl SystemRoot {
    pub fn open(root: &Path) -> Result<Self> {
        ensure!(root.is_dir(), "--root {}: no such directory", root.display());
        Ok(Self(root.canonicalize()?))
    }

    pub fn as_path(&self) -> &Path {
        &self.0
    }

    pub fn path(&self, absolute: impl AsRef<Path>) -> PathBuf {
        self.0.join(absolute.as_ref().strip_prefix("/").unwrap_or(absolute.as_ref()))
    }

    /// As [`Self::path`], but fails if a symlink on the way leads out of the image.
    pub fn real_path(&self, absolute: &str) -> Result<PathBuf> {
        Ok(self.path(self.resolve(absolute)?))
    }

    /// Where a directory that need not exist yet really is, as the system itself names it.
    pub fn resolve(&self, directory: impl AsRef<Path>) -> Result<PathBuf> {
        let path = self.path(directory);
        let existing = path.ancestors().find(|part| part.exists()).unwrap_or(&self.0);
        let real = existing.canonicalize()?;
        let inside = real.strip_prefix(&self.0).with_context(|| {
            format!("{} leads out of the image; make that symlink relative", path.display())
        })?;
        Ok(Path::new("/").join(inside).join(path.strip_prefix(existing)?).components().collect())
    }
}
