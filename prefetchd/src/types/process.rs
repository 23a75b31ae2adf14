//! Who runs what.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::FileId;

/// A process. Threads count as their process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pid(pub u32);

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Uid(pub u32);

impl Uid {
    pub const ROOT: Self = Self(0);
}

/// A program, by its executable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ProgramId(pub FileId);

/// What an executable was asked to run, as digests.
///
/// Arguments can hold secrets. Sixteen bits tell one program's uses apart, and are too few to
/// recover a secret from. A collision costs one wrong prefetch.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Invocation {
    /// The last path component of the first argument that is no option: a script, a subcommand.
    pub subject: u16,
    pub arguments: u16,
    pub directory: u16,
}

impl Invocation {
    /// `argv` holds the arguments, each ended by NUL, the program's name first.
    pub fn new(argv: &[u8], working_directory: &[u8]) -> Self {
        let arguments = argv.splitn(2, |&byte| byte == 0).nth(1).unwrap_or_default();
        let operand = arguments.split(|&byte| byte == 0).find(|word| !word.starts_with(b"-"));
        Self {
            subject: Self::subject_of(operand.unwrap_or_default()),
            arguments: digest(arguments),
            directory: digest(working_directory),
        }
    }

    /// Whether `path` is below a directory with the name of the working directory. Hidden files are
    /// not counted, since a home directory holds every program's settings.
    pub fn is_in_directory(self, path: &[u8]) -> bool {
        let components = || path.split(|&byte| byte == b'/');
        let mut pairs = components().zip(components().skip(1));
        pairs.any(|(parent, child)| digest(parent) == self.directory && !child.starts_with(b"."))
    }

    /// The subject of an invocation whose first operand is `path`.
    pub fn subject_of(path: &[u8]) -> u16 {
        digest(path.rsplit(|&byte| byte == b'/').next().unwrap_or_default())
    }
}

fn digest(bytes: &[u8]) -> u16 {
    XxHash3_64::oneshot(bytes) as u16
}
