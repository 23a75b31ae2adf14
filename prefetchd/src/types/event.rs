//! What programs do, as the probes or a trace report it.

use super::{Bytes, FileId, FileName, FileStamp, Invocation, PageRange, Pid, Timestamp, Uid};

#[derive(Clone, Debug, PartialEq)]
pub struct Event {
    pub time: Timestamp,
    pub pid: Pid,
    pub user: Uid,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// The process came into being.
    Fork {
        parent: Pid,
    },
    /// The process was already running this executable when first seen.
    Found {
        executable: FileName,
    },
    Exec {
        executable: File,
        invocation: Invocation,
    },
    Open(File),
    /// The process made this file, so it is no input of the launches in progress.
    Create(FileId),
    /// The process resolved this path, which may hold symlinks, without reading a file.
    /// A trailing slash marks a directory that was listed, or searched in vain.
    Lookup(FileName),
    /// The process read or faulted on these pages, cached or not.
    Touch {
        file: FileId,
        pages: PageRange,
    },
    /// The process had to read these pages from the device, the kernel's read-ahead included.
    Miss {
        file: FileId,
        pages: PageRange,
    },
    /// The process mapped this file, on a kernel that does not report faults.
    MapUnseen(FileId),
    Exit,
}

/// A regular file as it was when a process opened it.
#[derive(Clone, Debug, PartialEq)]
pub struct File {
    pub name: FileName,
    pub size: Bytes,
    pub stamp: FileStamp,
}
