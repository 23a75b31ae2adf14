//! Write leases, which opening a file would break.

use std::io;
use std::path::Path;

use foldhash::HashSet;

use super::pseudo_file;

/// By inode number alone: /proc/locks and `stat` disagree on the device of some filesystems, and
/// a coincidence only leaves one file unread.
pub fn leased_inodes(root: &Path) -> io::Result<HashSet<u64>> {
    let locks = pseudo_file::read(&root.join("proc/locks"))?;
    let inodes =
        locks.lines().filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "LEASE" | "DELEG", state, access, _, file, ..]
                if access != "READ" || state != "ACTIVE" =>
            {
                file.rsplit(':').next()?.parse().ok()
            }
            _ => None,
        });
    Ok(inodes.collect())
}
