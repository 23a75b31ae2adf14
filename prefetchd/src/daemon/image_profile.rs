//! Reads the profile that a container's image carries.

use std::io::Read;

use anyhow::{Result, ensure};
use parking_lot::Mutex;

use crate::config::Policy;
use crate::predict::Forecast;
use crate::state::Document;
use crate::sys::mounts::{Mount, Mounts, Storage};
use crate::sys::view::View;
use crate::types::{Bytes, FileName, Invocation, Pid, Reach};

/// In the image, without any symlink.
pub const PATH: &str = "/usr/share/prefetchd/image.json";
/// Room for some 30,000 files. Parsing takes ten times the memory.
const MAX_SIZE: Bytes = Bytes::mib(8);

/// `None` if the image has no profile, or the process has gone. It blocks.
pub fn read(
    process: Pid,
    command: (&FileName, Invocation),
    host: &Mounts,
    policy: &Policy,
) -> Result<Option<Forecast>> {
    /// A node may start a hundred containers at once.
    static PARSING: Mutex<()> = Mutex::new(());
    let Ok(view) = View::of_process(process, host) else { return Ok(None) };
    let is_image = |mount: &&_| Mount::is_overlay(mount) && mount.storage == Storage::Local;
    let Some(root) = view.mounts.holding(b"/").map(|mount| &**mount).filter(is_image) else {
        return Ok(None);
    };
    let is_in_image = |path: &[u8]| view.mounts.holding(path).is_some_and(|it| it.id == root.id);
    let held = is_in_image(PATH.as_bytes()).then(|| view.hold_file(PATH.as_bytes(), Reach::Device));
    let Some(Ok(held)) = held else { return Ok(None) };
    ensure!(held.size <= MAX_SIZE, "it is larger than {MAX_SIZE}");
    let Ok(opened) = view.open(&held, root, &Default::default()) else { return Ok(None) };
    let mut json = Vec::new();
    opened.cache.file.take(MAX_SIZE.0).read_to_end(&mut json)?;
    let _turn = PARSING.lock();
    Document::read(&json[..])?.forecast_in_image(command, policy, is_in_image)
}
