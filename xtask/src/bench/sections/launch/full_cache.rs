//! A small machine's page cache, full of what a streaming reader has left.

use std::fs::File;
use std::process::{Command, Stdio};

use anyhow::Result;
use tempfile::TempDir;

use crate::bench::rig::Rig;
use crate::bench::rig::cgroup::MemoryLimit;
use crate::shell::Run;

/// For the daemon, the program and the reader together.
const MEMORY_BYTES: u64 = 2 << 30;
const PIECE_BYTES: u64 = 128 << 20;
const PIECES: u64 = 2 * MEMORY_BYTES / PIECE_BYTES;

pub struct FullCache<'a> {
    rig: &'a Rig,
    /// On a disk, since holes in a tmpfs take no memory. Removing it would empty the cache.
    stream: TempDir,
    _limit: MemoryLimit,
}

impl<'a> FullCache<'a> {
    /// The limit holds for all that is started while this lives.
    pub fn new(rig: &'a Rig) -> Result<Self> {
        let stream = TempDir::new_in(rig.cache.path(""))?;
        Ok(Self { rig, stream, _limit: MemoryLimit::impose(&rig.top, MEMORY_BYTES)? })
    }

    /// Each piece is read twice, as by a checksum and a copy, since pages that are read once never
    /// push out those that a program has used again. They are holes, so no disk is busy afterwards.
    pub fn push_everything_out(&self) -> Result<()> {
        let mut reader = Command::new("cat");
        for piece in (0..PIECES).map(|number| self.stream.path().join(number.to_string())) {
            File::create(&piece)?.set_len(PIECE_BYTES)?;
            reader.args([&piece, &piece]);
        }
        self.rig.unwatched.admit(reader.stdout(Stdio::null()))?;
        reader.run()
    }
}
