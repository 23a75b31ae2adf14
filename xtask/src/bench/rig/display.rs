//! An X server without a screen, and the moment at which a window appears on it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};

use super::Rig;
use super::process::{Job, wait_until};
use crate::debian;

/// Its only socket is an abstract one, in the benchmark's own network namespace.
pub const DISPLAY: &str = ":0";

pub struct Display {
    /// What xev says of the root window's children.
    events: PathBuf,
    _watcher: Job,
    _server: Job,
}

impl Display {
    pub fn start(rig: &Rig) -> Result<Self> {
        debian::install(&["xvfb", "x11-utils"])?;
        let (ready, events) = (rig.scratch("display.ready"), rig.scratch("display.events"));
        let mut xvfb = Command::new("Xvfb");
        xvfb.args([DISPLAY, "-screen", "0", "1280x800x24", "-displayfd", "1", "-noreset"]);
        xvfb.args(["-nolock", "-nolisten", "tcp", "-nolisten", "unix"]);
        xvfb.stdout(File::create(&ready)?).stderr(Stdio::null());
        rig.disconnect(&mut xvfb)?;
        let mut server = Job::spawn(&mut xvfb)?;
        wait_until("Xvfb to start", Duration::from_secs(30), || {
            ensure!(!server.has_ended()?, "Xvfb ended");
            Ok(ready.metadata()?.len() > 0)
        })?;

        let mut xev = Command::new("stdbuf");
        xev.args(["-oL", "xev", "-display", DISPLAY, "-root", "-event", "substructure"]);
        rig.disconnect(xev.stdout(File::create(&events)?))?;
        Ok(Self { events, _watcher: Job::spawn(&mut xev)?, _server: server })
    }

    pub fn next_window(&self) -> Result<NextWindow> {
        Ok(NextWindow {
            from: fs::metadata(&self.events)?.len(),
            events: File::open(&self.events)?,
        })
    }
}

pub struct NextWindow {
    events: File,
    from: u64,
}

impl NextWindow {
    pub fn is_mapped(&self) -> Result<bool> {
        let mut news = vec![0; (self.events.metadata()?.len() - self.from) as usize];
        self.events.read_exact_at(&mut news, self.from)?;
        Ok(maps_a_window(&String::from_utf8_lossy(&news)))
    }
}

/// Menus and tooltips override the window manager, and do not count.
fn maps_a_window(events: &str) -> bool {
    let mut events = events.split("\n\n").map(str::trim_start);
    events.any(|event| event.starts_with("MapNotify") && event.contains("override NO"))
}

#[cfg(test)]
mod tests {
    use super::maps_a_window;

    #[test]
    fn only_the_mapping_of_a_managed_window_counts() {
        let event = |name, overrides| {
            format!("\n{name} event, serial 18,\n    window 0x200003, override {overrides}\n")
        };
        let others = event("CreateNotify", "NO") + &event("MapNotify", "YES");
        assert!(!maps_a_window(&others));
        assert!(maps_a_window(&(others + &event("MapNotify", "NO"))));
    }
}
