//! What can be asked, and the answers. Paths are text as `types::text::escape` makes it.

use serde::{Deserialize, Serialize};

use super::Status;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Pause { seconds: Option<f64> },
    Resume,
}

impl Request {
    /// Whether any user may ask this.
    pub fn is_public(&self) -> bool {
        *self == Self::Status
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Status(Box<Status>),
    Done,
    /// Only root may ask that.
    Denied,
    Error(String),
}
