//! How a process came to run as its user, which tells when a person logs in.
//!
//! A login is the first program that runs as a person after one that ran as someone else, such as
//! sshd or a display manager. That holds with and without PAM, and however often the server forks.

use crate::types::{FileName, Uid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// `systemd --user` and its services. They start alike for every kind of login, or without one.
    UserManager(Uid),
    Login(Uid),
}

impl Origin {
    /// Of a process that runs `program` as `user`, and had the origin `before`.
    pub fn after_exec(before: Option<Self>, user: Uid, program: &FileName) -> Self {
        match before {
            Some(same @ (Self::UserManager(had) | Self::Login(had))) if had == user => same,
            _ if program.last_component() == b"systemd" => Self::UserManager(user),
            _ => Self::Login(user),
        }
    }

    /// The person who has logged in. Their ids begin at 1000, and a directory's go far beyond the
    /// range that systemd keeps for services, greeters and `nobody`.
    pub fn person(self) -> Option<Uid> {
        match self {
            Self::Login(user @ Uid(1000..=60_513 | 65_536..)) => Some(user),
            _ => None,
        }
    }
}
