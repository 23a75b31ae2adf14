//! The verified programs, and their links to the kernel.

use anyhow::{Context, Result};
use aya::programs::links::FdLink;
use aya::programs::{BtfTracePoint, FExit};
use aya::{Btf, Ebpf, Endianness};

use super::hooks::{Hook, SYSTEM_CALLS, Site};
use crate::types::Hooks;

/// Each link is a descriptor of this process, so nothing stays attached after it, however it ends.
pub struct Programs {
    object: Ebpf,
    hooks: Vec<Hook>,
    links: Vec<(Hook, FdLink)>,
}

impl Programs {
    /// Attaches those that are always attached.
    pub fn verify(object: Ebpf, hooks: &[Hook], outline: &[u8]) -> Result<Self> {
        let btf = Btf::parse(outline, Endianness::default())?;
        let mut programs = Self { object, hooks: hooks.to_vec(), links: Vec::new() };
        for hook in programs.chosen(|hook| hook.site == Site::Tracepoint) {
            programs.tracepoint(hook)?.load(hook.name, &btf).with_context(|| {
                let name = hook.name;
                format!(
                    "the kernel refused the probe for {name}: please report this, with `uname -r`"
                )
            })?;
        }
        let fexits = programs.chosen(|hook| hook.site != Site::Tracepoint);
        let loaded =
            fexits.iter().try_for_each(|&hook| Ok(programs.fexit(hook)?.load(hook.name, &btf)?));
        match loaded {
            // Both or neither, since sys_exit stands in for both.
            Ok(()) if fexits.len() == 2 => {}
            Ok(()) => programs.hooks.retain(|hook| hook.site == Site::Tracepoint),
            Err(error) => programs.give_up_fexit(&error),
        }
        programs.attach(|hook| hook.set == Hooks::Misses)?;
        Ok(programs)
    }

    pub fn hooks(&self) -> Vec<&'static str> {
        self.hooks.iter().map(|hook| hook.name).collect()
    }

    /// Attaches the tracepoints of the sets after `old`, up to `new`. That takes about a
    /// millisecond, or some twenty straight after [`Self::detach_above`].
    pub fn attach_between(&mut self, old: Hooks, new: Hooks) -> Result<()> {
        self.attach(|hook| old < hook.set && hook.set <= new && hook.site == Site::Tracepoint)
    }

    /// Moves from `sys_exit` to fexit, if the kernel allows. That spares other system calls, but
    /// takes too long for a launch to wait for it.
    pub fn spare_bystanders(&mut self) {
        match self.attach(|hook| hook.site != Site::Tracepoint) {
            Ok(()) if self.links.iter().any(|(hook, _)| hook.site != Site::Tracepoint) => {
                self.links.retain(|(hook, _)| hook.name != SYSTEM_CALLS);
            }
            Ok(()) => {}
            Err(error) => self.give_up_fexit(&error),
        }
    }

    pub fn detach_above(&mut self, set: Hooks) {
        self.links.retain(|(hook, _)| hook.set <= set);
    }

    fn give_up_fexit(&mut self, error: &anyhow::Error) {
        tracing::debug!("fexit is not to be had, so sys_exit stays: {error:#}");
        self.hooks.retain(|hook| hook.site == Site::Tracepoint);
        self.links.retain(|(hook, _)| hook.site == Site::Tracepoint);
    }

    fn chosen(&self, is_chosen: impl Fn(&Hook) -> bool) -> Vec<Hook> {
        self.hooks.iter().copied().filter(is_chosen).collect()
    }

    fn attach(&mut self, is_chosen: impl Fn(&Hook) -> bool) -> Result<()> {
        for hook in self.chosen(is_chosen) {
            let link =
                self.link(hook).with_context(|| format!("cannot attach to {}", hook.name))?;
            self.links.push((hook, link));
        }
        Ok(())
    }

    fn link(&mut self, hook: Hook) -> Result<FdLink> {
        if hook.site == Site::Tracepoint {
            let program = self.tracepoint(hook)?;
            let link = program.attach()?;
            Ok(program.take_link(link)?.into())
        } else {
            let program = self.fexit(hook)?;
            let link = program.attach()?;
            Ok(program.take_link(link)?.into())
        }
    }

    fn tracepoint(&mut self, hook: Hook) -> Result<&mut BtfTracePoint> {
        Ok(self.object.program_mut(hook.name).context("there is no such probe")?.try_into()?)
    }

    fn fexit(&mut self, hook: Hook) -> Result<&mut FExit> {
        Ok(self.object.program_mut(hook.name).context("there is no such probe")?.try_into()?)
    }
}
