//! The include and exclude lists, compiled.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use globset::{GlobBuilder, GlobSet};
use nix::unistd::User;

use super::accounts::accounts;
use super::files::Invalid;
use super::settings::Config;
use crate::types::Uid;

#[derive(Clone, Debug, Default)]
pub struct Filter {
    included_paths: Patterns,
    excluded_paths: Patterns,
    excluded_programs: Patterns,
    excluded_users: Vec<Uid>,
    /// Excluded, but not to be looked up at present. They can be none of the `local_users`.
    unknown_users: Vec<String>,
    local_users: Vec<Uid>,
    remote_filesystems: Patterns,
    always_warm: Patterns,
    never_warm: Patterns,
}

impl Filter {
    pub fn new(config: &Config) -> anyhow::Result<Self> {
        Self::of_system(config, Path::new("/"))
    }

    /// With the users and the symlinks of the system whose root directory is `root`.
    pub fn of_system(config: &Config, root: &Path) -> anyhow::Result<Self> {
        let (mut excluded_users, mut unknown_users) = (Vec::new(), Vec::new());
        for name in &config.exclude.users {
            match look_up(name, root) {
                Some(user) => excluded_users.push(user),
                None => unknown_users.push(name.clone()),
            }
        }
        Ok(Self {
            included_paths: Patterns::of_paths(&config.include.paths, root)?,
            excluded_paths: Patterns::of_paths(&config.exclude.paths, root)?,
            excluded_programs: Patterns::of_programs(&config.exclude.programs, root)?,
            excluded_users,
            local_users: if unknown_users.is_empty() { Vec::new() } else { local_users(root) },
            unknown_users,
            remote_filesystems: Patterns::new(config.include.filesystems.iter().cloned())?,
            always_warm: Patterns::of_programs(&config.anticipate.always, root)?,
            never_warm: Patterns::of_programs(&config.anticipate.never, root)?,
        })
    }

    pub fn allows_path(&self, path: &[u8]) -> bool {
        (self.included_paths.0.is_empty() || self.included_paths.matches(path))
            && !self.excluded_paths.matches(path)
    }

    pub fn excludes_any_path(&self) -> bool {
        !self.excluded_paths.0.is_empty()
    }

    pub fn excludes_path(&self, path: &[u8]) -> bool {
        self.excluded_paths.matches(path)
    }

    /// An executable under an excluded path is an excluded program: its path would be kept otherwise.
    pub fn allows_program(&self, executable: &[u8]) -> bool {
        !self.excluded_programs.matches(executable) && !self.excluded_paths.matches(executable)
    }

    /// Whether `user` is surely not excluded.
    pub fn allows_user(&self, user: Uid) -> bool {
        !self.excludes_user(user)
            && (self.unknown_users.is_empty() || self.local_users.contains(&user))
    }

    /// Whether `user` surely is.
    pub fn excludes_user(&self, user: Uid) -> bool {
        self.excluded_users.contains(&user)
    }

    pub fn unknown_users(&self) -> &[String] {
        &self.unknown_users
    }

    /// For a command that runs once, and so cannot wait for a user to become known.
    pub fn with_every_user_known(self) -> Result<Self, Invalid> {
        match self.unknown_users.first() {
            Some(user) => Err(Invalid(format!(
                "[exclude] users: there is no user {user:?}: mend it, or give the number"
            ))),
            None => Ok(self),
        }
    }

    pub fn allows_remote_filesystem(&self, fs_type: &str) -> bool {
        self.remote_filesystems.matches(fs_type.as_bytes())
    }

    pub fn always_warm(&self, executable: &[u8]) -> bool {
        self.always_warm.matches(executable) && !self.never_warm(executable)
    }

    pub fn never_warm(&self, executable: &[u8]) -> bool {
        self.never_warm.matches(executable)
    }
}

/// An image has no directory service to ask.
fn look_up(user: &str, root: &Path) -> Option<Uid> {
    user.parse().ok().map(Uid).or_else(|| match root == "/" {
        true => Some(Uid(User::from_name(user).ok()??.uid.as_raw())),
        false => accounts(root).into_iter().find(|it| it.name == user).map(|it| it.user),
    })
}

fn local_users(root: &Path) -> Vec<Uid> {
    accounts(root).into_iter().map(|it| it.user).chain([Uid::ROOT]).collect()
}

#[derive(Clone, Debug, Default)]
struct Patterns(GlobSet);

impl Patterns {
    fn new(globs: impl Iterator<Item = String>) -> Result<Self, globset::Error> {
        let mut set = GlobSet::builder();
        for glob in globs {
            set.add(GlobBuilder::new(&glob).literal_separator(true).build()?);
        }
        set.build().map(Self)
    }

    fn of_paths(globs: &[String], root: &Path) -> Result<Self, globset::Error> {
        let globs = globs.iter().flat_map(|glob| spellings(glob, root));
        Self::new(globs.flat_map(|glob| [format!("{glob}/**"), glob]))
    }

    /// A bare name is a file's: "python3" must not match all under a directory of that name.
    fn of_programs(globs: &[String], root: &Path) -> Result<Self, globset::Error> {
        Self::new(globs.iter().flat_map(|glob| {
            let spellings = spellings(glob, root);
            let below = spellings.iter().filter(|_| glob.contains('/'));
            [below.map(|directory| format!("{directory}/**")).collect(), spellings].concat()
        }))
    }

    fn matches(&self, path: &[u8]) -> bool {
        !self.0.is_empty() && self.0.is_match(OsStr::from_bytes(path))
    }
}

/// A relative pattern matches at any depth. Learned paths hold no symlinks, so where `/bin` or
/// `/home` is one, its target must match too. Deeper links are not followed: that could set off
/// an automount, or hang on a dead server.
fn spellings(glob: &str, root: &Path) -> Vec<String> {
    let trimmed = glob.trim_end_matches('/');
    if !glob.starts_with('/') {
        return vec![format!("**/{}", trimmed.trim_start_matches("**/"))];
    }
    let top = trimmed.split('/').nth(1).unwrap_or_default();
    let resolved = fs::read_link(root.join(top)).ok().map(|target| {
        let target =
            globset::escape(Path::new("/").join(target).to_string_lossy().trim_end_matches('/'));
        target + &trimmed[1 + top.len()..]
    });
    resolved.into_iter().chain([trimmed.to_owned()]).collect()
}
