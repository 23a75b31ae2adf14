//! The user who ran `sudo prefetchd`. A command of theirs should not gain root by being watched.

use std::ffi::CString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::Context;
use nix::unistd::{Uid, User, getgrouplist, setgid, setgroups, setuid};

#[derive(Clone)]
pub struct Invoker(pub User);

impl Invoker {
    /// There is none unless sudo made this process root.
    pub fn find() -> anyhow::Result<Option<Self>> {
        let uid = std::env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
        let Some(uid) = uid.filter(|&uid| uid != 0 && Uid::effective().is_root()) else {
            return Ok(None);
        };
        let user = User::from_uid(Uid::from_raw(uid))?;
        Ok(Some(Self(user.with_context(|| format!("SUDO_UID is {uid}, which is no user"))?)))
    }

    /// Makes `command` run with this user's ids, groups and home.
    pub fn assume(&self, command: &mut Command) -> anyhow::Result<()> {
        let User { uid, gid, ref name, ref dir, .. } = self.0;
        let groups = getgrouplist(&CString::new(name.as_str())?, gid)?;
        command.env("HOME", dir).env("USER", name).env("LOGNAME", name);
        let become_user = move || {
            setgroups(&groups)?;
            setgid(gid)?;
            Ok(setuid(uid)?)
        };
        // SAFETY: between fork and exec this makes three system calls, and allocates nothing.
        unsafe { command.pre_exec(become_user) };
        Ok(())
    }
}
