//! The file `boot-hints`. It stands apart from the state, so that a boot can begin on it at once.
//!
//! It has the state's [header](super::format) with a magic of its own. Hints are learned anew at each
//! boot, so a file that cannot be used is simply replaced.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use super::format::{self, Unusable};
use crate::types::{BootHints, Bytes};

pub(super) const NAME: &str = "boot-hints";
const NEW: &str = "boot-hints.new";
const MAGIC: &[u8; 8] = b"PREFBOOT";
const VERSION: u32 = 1;
/// A desktop's take a few hundred KiB.
const MAX_SIZE: Bytes = Bytes::mib(16);

#[derive(Clone)]
pub struct BootHintsFile(PathBuf);

impl BootHintsFile {
    pub fn in_directory(state_dir: &Path) -> Self {
        Self(state_dir.join(NAME))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn load(&self) -> io::Result<Option<BootHints>> {
        let flags = libc::O_NONBLOCK | libc::O_NOFOLLOW;
        let file = match File::options().read(true).custom_flags(flags).open(&self.0) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let mut bytes = Vec::new();
        file.take(MAX_SIZE.0).read_to_end(&mut bytes)?;
        decode(&bytes).map(Some).map_err(|unusable| match unusable {
            Unusable::Damaged(why) => io::Error::other(format!("it is damaged ({why})")),
            Unusable::Newer { .. } => io::Error::other("it is from a newer prefetchd"),
        })
    }

    pub fn save(&self, hints: &BootHints) -> io::Result<()> {
        self.remove_unfinished()?;
        let new = TempPath::try_from_path(self.0.with_file_name(NEW))?;
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&new)?;
        file.write_all(&encode(hints)?)?;
        file.sync_all()?;
        new.persist(&self.0)?;
        self.sync_directory()
    }

    pub fn remove(&self) -> io::Result<()> {
        self.remove_unfinished()?;
        self.remove_if_present(&self.0)
    }

    /// What a save that was cut short has left.
    pub fn remove_unfinished(&self) -> io::Result<()> {
        self.remove_if_present(&self.0.with_file_name(NEW))
    }

    fn remove_if_present(&self, path: &Path) -> io::Result<()> {
        // A read-only filesystem refuses to remove even what is not there.
        if path.symlink_metadata().is_err() {
            return Ok(());
        }
        fs::remove_file(path)?;
        self.sync_directory()
    }

    /// Or a power cut could bring back names that were to go.
    fn sync_directory(&self) -> io::Result<()> {
        File::open(self.0.with_file_name("."))?.sync_all()
    }
}

fn encode(hints: &BootHints) -> io::Result<Vec<u8>> {
    let payload = postcard::to_stdvec(hints).map_err(io::Error::other)?;
    Ok(format::seal_as(MAGIC, VERSION, &payload))
}

fn decode(bytes: &[u8]) -> Result<BootHints, Unusable> {
    match format::unseal(MAGIC, bytes)? {
        (VERSION, payload) => format::parse(payload),
        (version, _) => Err(Unusable::Newer { version }),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::types::{BootFile, PageRange, VolumeLayout};

    const VERSION_1: &[u8] = include_bytes!("fixtures/version-1.boot-hints");

    fn hints() -> BootHints {
        let metadata = PageRange::new(100, 108).into();
        BootHints {
            generation: 2,
            layout: Some(VolumeLayout { uuid: [0x0a; 16], metadata }),
            files: vec![BootFile {
                path: b"/sbin/\xff".into(),
                pages: PageRange::new(0, 9).into(),
                is_of_init: true,
            }],
            block_starts: PageRange::new(4096, 4097).into(),
        }
    }

    #[test]
    fn version_1_is_read_and_written_unchanged() {
        assert_eq!(decode(VERSION_1), Ok(hints()));
        assert_eq!(encode(&hints()).unwrap(), VERSION_1);
    }

    #[test]
    fn hints_come_back_until_they_are_removed() {
        let directory = tempfile::tempdir().unwrap();
        let file = BootHintsFile::in_directory(directory.path());
        file.save(&hints()).unwrap();
        assert_eq!(file.load().unwrap(), Some(hints()));
        file.remove().unwrap();
        assert_eq!(file.load().unwrap(), None);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_damage_is_noticed(at in 0..VERSION_1.len(), flipped in 1..=255u8) {
            let mut bytes = VERSION_1.to_vec();
            bytes[at] ^= flipped;
            prop_assert!(matches!(decode(&bytes), Err(Unusable::Damaged(_))));
            prop_assert!(matches!(decode(&VERSION_1[..at]), Err(Unusable::Damaged(_))));
        }
    }
}
