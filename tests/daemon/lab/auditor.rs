//! Sees files being opened, as an intrusion detector does.

use std::path::{Path, PathBuf};

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, WatchDescriptor};

pub struct Auditor {
    inotify: Inotify,
    watches: Vec<(WatchDescriptor, PathBuf)>,
}

impl Auditor {
    pub fn watch(paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).unwrap();
        let watch = |path: &Path| {
            (inotify.add_watch(path, AddWatchFlags::IN_OPEN).unwrap(), path.to_owned())
        };
        let watches = paths.into_iter().map(|path| watch(path.as_ref())).collect();
        Self { inotify, watches }
    }

    #[track_caller]
    pub fn assert_none_was_opened(&self) {
        // An event with a name is of a file in a watched directory.
        let events = self.inotify.read_events().unwrap_or_default();
        let is_opened = |watch| events.iter().any(|it| it.wd == watch && it.name.is_none());
        let opened: Vec<_> = self.watches.iter().filter(|(watch, _)| is_opened(*watch)).collect();
        assert!(opened.is_empty(), "{opened:?}");
    }
}
