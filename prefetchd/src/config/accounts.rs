//! The users in a system's /etc/passwd.

use std::fs;
use std::path::{Path, PathBuf};

use crate::types::Uid;

pub struct Account {
    pub name: String,
    pub user: Uid,
    pub home: PathBuf,
}

/// `root` is the system's root directory. One without the file has none.
pub fn accounts(root: &Path) -> Vec<Account> {
    let passwd = fs::read(root.join("etc/passwd")).unwrap_or_default();
    let account = |line: &str| {
        let [name, _, user, _, _, home, _] = line.split(':').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Account { name: name.to_owned(), user: Uid(user.parse().ok()?), home: home.into() })
    };
    String::from_utf8_lossy(&passwd).lines().filter_map(account).collect()
}
