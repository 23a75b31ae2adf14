//! Turns what an operator typed into something that the daemon can match.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};

use crate::control::Target;
use crate::types::text::escape;

/// The daemon knows real paths only, and has neither our `PATH` nor our working directory.
pub fn resolve(typed: &OsStr) -> Target {
    let text = |path: PathBuf| escape(path.as_os_str().as_bytes());
    let (given, found): (PathBuf, _) =
        if typed.as_bytes().contains(&b'/') || typed == "." || typed == ".." {
            let absolute = path::absolute(typed).unwrap_or_else(|_| typed.into());
            (absolute.components().collect(), Some(absolute))
        } else {
            let directories = env::var_os("PATH").unwrap_or_default();
            let candidates = env::split_paths(&directories).map(|directory| directory.join(typed));
            (typed.into(), candidates.chain([typed.into()]).find(|path| path.is_file()))
        };
    let resolved = found.as_deref().map(Path::canonicalize).and_then(Result::ok);
    let relative =
        (given.is_absolute() && Path::new(typed).is_relative()).then(|| text(typed.into()));
    Target { given: text(given), resolved: resolved.map(text), relative }
}
