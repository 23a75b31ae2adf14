//! One line of a trace, field by field.

use serde::{Deserialize, Serialize};

use crate::types::{FileId, FileStamp, Pid, Uid};

/// The newest version that is understood. A line without one is of version 1.
pub const VERSION: u32 = 1;

pub const MAX_LINE_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize)]
#[serde(expecting = "an object with time, pid, op, program and path")]
pub struct Line {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<u32>,
    pub time: f64,
    pub pid: Pid,
    pub op: Op,
    pub program: String,
    pub path: String,
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ppid: Option<Pid>,
    pub uid: Option<Uid>,
    pub stamp: Option<FileStamp>,
    /// The path is on a mount that only the program sees.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub private: bool,
    /// Digests of the subject, the arguments and the working directory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub invocation: Option<[u16; 3]>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub then: Vec<Sequel>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    Open,
    Exec,
}

/// Something that happened between one line and the next.
#[derive(Serialize, Deserialize)]
pub struct Sequel {
    pub time: f64,
    pub pid: Pid,
    pub uid: Uid,
    #[serde(flatten)]
    pub what: What,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "lowercase")]
pub enum What {
    Fork {
        ppid: Pid,
    },
    Killed,
    Exit,
    Create {
        file: Digest,
    },
    Lookup {
        path: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        root_len: Option<u16>,
        #[serde(skip_serializing_if = "Option::is_none")]
        private_stamp: Option<FileStamp>,
        /// The file that it was opened as.
        #[serde(skip_serializing_if = "Option::is_none")]
        file: Option<Digest>,
    },
    Touch {
        file: Digest,
        pages: [u32; 2],
    },
    Miss {
        file: Digest,
        pages: [u32; 2],
    },
    Folio {
        file: Digest,
        pages: [u32; 2],
    },
    Metadata {
        device: u32,
        pages: [u32; 2],
    },
    Map {
        file: Digest,
    },
    /// From a later writer.
    #[serde(other)]
    Unknown,
}

impl What {
    /// Takes in `next` if it goes on where this range ends: read-ahead comes page by page.
    pub fn absorb(&mut self, next: &Self) -> bool {
        match (self, next) {
            (Self::Touch { file, pages }, Self::Touch { file: other, pages: more })
            | (Self::Miss { file, pages }, Self::Miss { file: other, pages: more })
                if file.0 == other.0 && pages[1] == more[0] =>
            {
                pages[1] = more[1];
                true
            }
            _ => false,
        }
    }
}

/// A file id in hexadecimal, since many JSON tools round large numbers.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Digest(pub FileId);

impl From<Digest> for String {
    fn from(Digest(FileId(id)): Digest) -> Self {
        format!("{id:016x}")
    }
}

impl TryFrom<String> for Digest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let id = u64::from_str_radix(&text, 16).map_err(|_| "`file` must be 16 hex digits")?;
        Ok(Self(FileId(id)))
    }
}
