//! A small machine's page cache, full of what a streaming reader has left.

use std::fs::File;
use std::process::{Command, Stdio};

use anyhow::Result;

use crate::bench::rig::Rig;
use crate::bench::rig::cgroup::MemoryLimit;
use crate::shell::Run;

/// For the daemon, the program and the reader together.
const MEMORY_BYTES: u64 = 2 << 30;
/// Reclaim takes a stream's own pages first, and reaches those that were used again only slowly.
const STREAM_BYTES: u64 = 3 * MEMORY_BYTES;

pub struct FullCache<'a> {
    rig: &'a Rig,
    _limit: MemoryLimit,
}

impl<'a> FullCache<'a> {
    /// The limit holds for all that is started while this lives.
    pub fn new(rig: &'a Rig) -> Result<Self> {
        Ok(Self { rig, _limit: MemoryLimit::impose(&rig.top, MEMORY_BYTES)? })
    }

    /// The file is a hole, so that no disk is busy afterwards.
    pub fn push_everything_out(&self) -> Result<()> {
        let stream = self.rig.new_directory("stream")?.join("holes");
        File::create(&stream)?.set_len(STREAM_BYTES)?;
        let mut reader = Command::new("cat");
        self.rig.unwatched.admit(reader.arg(stream).stdout(Stdio::null()))?;
        reader.run()
    }
}
