//! A tree, or one file, that is now found under another name.

use bstr::ByteSlice;

use super::{FileName, Scope};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Move {
    from: Vec<u8>,
    to: Vec<u8>,
}

impl Move {
    /// `None` if nothing moves, or if the old tree holds the new one.
    pub fn new(from: &[u8], to: &[u8]) -> Option<Self> {
        below(to, from).is_none().then(|| Self { from: from.to_vec(), to: to.to_vec() })
    }

    /// The largest tree whose move explains why `old` is now `new`.
    pub fn between(old: &[u8], new: &[u8]) -> Option<Self> {
        let pairs = old.rsplit_str("/").zip(new.rsplit_str("/"));
        let common = pairs.take_while(|(a, b)| a == b && !a.is_empty());
        let kept_bytes: usize = common.map(|(component, _)| component.len() + 1).sum();
        let tree = |path: &'_ [u8]| path.len().checked_sub(kept_bytes);
        Self::new(&old[..tree(old)?], &new[..tree(new)?])
    }

    pub fn from(&self) -> &[u8] {
        &self.from
    }

    pub fn to(&self) -> &[u8] {
        &self.to
    }

    /// The new name by the first of `moves` that covers `name`.
    pub fn rename(moves: &[Self], name: &FileName) -> Option<FileName> {
        moves.iter().find_map(|one| one.apply(name))
    }

    fn apply(&self, name: &FileName) -> Option<FileName> {
        let path = [&self.to, below(&name.bytes, &self.from)?].concat();
        let scope = match name.scope {
            Scope::Chroot { root_len } if usize::from(root_len) >= self.from.len() => {
                let root_len = usize::from(root_len) - self.from.len() + self.to.len();
                Scope::Chroot { root_len: root_len.try_into().ok()? }
            }
            scope => scope,
        };
        Some(FileName::new(scope, &path))
    }
}

/// What is left of `path` after `directory`, if it is that or lies in it.
pub fn below<'a>(path: &'a [u8], directory: &[u8]) -> Option<&'a [u8]> {
    path.strip_prefix(directory).filter(|rest| rest.is_empty() || rest.starts_with(b"/"))
}

/// An absolute `path` without `.`, `..` or empty components, as if it held no symlink.
pub fn without_dots(path: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    for component in path.split_str("/") {
        match component {
            b"" | b"." => {}
            b".." => plain.truncate(plain.rfind_byte(b'/').unwrap_or(0)),
            name => plain.extend(b"/".iter().chain(name)),
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn renamed(old: &str, new: &str, other: &str) -> Option<String> {
        let moves = [Move::between(old.as_bytes(), new.as_bytes())?];
        Move::rename(&moves, &FileName::host(other.as_bytes())).map(|name| name.to_string())
    }

    #[test]
    fn a_move_covers_the_tree_that_differs_and_nothing_beside_it() {
        let upgraded = |other| renamed("/opt/app-1/bin/app", "/opt/app-2/bin/app", other);
        assert_eq!(upgraded("/opt/app-1/lib/a").unwrap(), "/opt/app-2/lib/a");
        assert_eq!(upgraded("/opt/app-10/lib/a"), None);
        assert_eq!(renamed("/lib/a.so.1", "/lib/a.so.2", "/lib/a.so.1").unwrap(), "/lib/a.so.2");
        assert_eq!(renamed("/usr/bin/app", "/usr/local/bin/app", "/usr/lib/a"), None);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn the_move_between_two_paths_turns_one_into_the_other(
            old in "(/[ab]{1,2}){1,4}",
            new in "(/[ab]{1,2}){1,4}",
        ) {
            prop_assert!(renamed(&old, &new, &old).is_none_or(|renamed| renamed == new));
        }
    }
}
