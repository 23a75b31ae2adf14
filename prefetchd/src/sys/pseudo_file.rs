//! The small text files of procfs and sysfs.

use std::fmt::Display;
use std::io;
use std::path::Path;
use std::str::FromStr;

/// The root of the running system.
pub fn root() -> &'static Path {
    Path::new("/")
}

pub fn read(path: &Path) -> io::Result<String> {
    std::fs::read_to_string(path).map_err(|error| naming(path, &error))
}

/// A file that holds one value.
pub fn value<T: FromStr>(path: &Path) -> io::Result<T> {
    read(path)?.trim().parse().map_err(|_| malformed(path, "a number"))
}

pub fn naming(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

pub fn malformed(path: &Path, lacking: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{} lacks {lacking}", path.display()))
}
