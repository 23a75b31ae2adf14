//! The verified programs, and their links to the kernel.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use aya::programs::links::FdLink;
use aya::programs::{BtfTracePoint, FExit};
use aya::{Btf, Ebpf, Endianness};

use super::hooks::{BLOCK_LOAD, Hook, SYSTEM_CALLS, Site};
use crate::types::Hooks;

/// Each link is a descriptor of this process, so nothing stays attached after it, however it ends.
pub struct Programs {
    object: Ebpf,
    hooks: Vec<Hook>,
    links: Vec<(Hook, FdLink)>,
    /// Closes the links of fexit, which waits 100 ms or more for every task to leave its trampoline.
    detaching: Option<JoinHandle<()>>,
    /// Says so if the kernel would not load the probes for fexit.
    pub refusal: Option<String>,
}

impl Programs {
    /// Attaches those that are always attached.
    pub fn verify(object: Ebpf, hooks: &[Hook], outline: &[u8]) -> Result<Self> {
        let btf = Btf::parse(outline, Endianness::default())?;
        let mut programs = Self::new(object, hooks);
        for hook in programs.chosen(|hook| hook.site == Site::Tracepoint) {
            programs.tracepoint(hook)?.load(hook.name, &btf).with_context(|| {
                let name = hook.name;
                format!(
                    "the kernel refused the probe for {name}: please report this, with `uname -r`"
                )
            })?;
        }
        if let Err(error) = programs.load_fexits(&btf) {
            programs.refusal = Some(fexit_refusal(&error));
            programs.give_up_fexit();
        }
        programs.attach(|hook| hook.set == Hooks::Misses)?;
        Ok(programs)
    }

    fn new(object: Ebpf, hooks: &[Hook]) -> Self {
        Self { object, hooks: hooks.to_vec(), links: Vec::new(), detaching: None, refusal: None }
    }

    /// Has the kernel verify the probes for fexit alone, and attaches nothing.
    pub fn try_fexit(object: Ebpf, hooks: &[Hook], outline: &[u8]) -> Result<()> {
        Self::new(object, hooks).load_fexits(&Btf::parse(outline, Endianness::default())?)
    }

    fn load_fexits(&mut self, btf: &Btf) -> Result<()> {
        let fexits = self.chosen(|hook| hook.site != Site::Tracepoint);
        fexits.into_iter().try_for_each(|hook| Ok(self.fexit(hook)?.load(hook.name, btf)?))
    }

    /// Of the probes whose every run may make a record.
    pub fn reporting_descriptors(&self) -> Vec<RawFd> {
        let hooks = self.hooks.iter().filter(|hook| hook.name != BLOCK_LOAD);
        let descriptors = hooks.filter_map(|hook| self.object.program(hook.probe)?.fd().ok());
        descriptors.map(|descriptor| descriptor.as_fd().as_raw_fd()).collect()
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
        // A probe can be attached to a function only once.
        self.detaching.take().map(JoinHandle::join);
        match self.attach(|hook| hook.site != Site::Tracepoint) {
            Ok(()) if self.links.iter().any(|(hook, _)| hook.site != Site::Tracepoint) => {
                self.links.retain(|(hook, _)| hook.name != SYSTEM_CALLS);
            }
            Ok(()) => {}
            Err(error) => {
                tracing::info!("{}", fexit_refusal(&error));
                self.give_up_fexit();
            }
        }
    }

    pub fn detach_above(&mut self, set: Hooks) {
        let is_slow = |(hook, _): &mut (Hook, _)| hook.set > set && hook.site != Site::Tracepoint;
        let fexits: Vec<_> = self.links.extract_if(.., is_slow).collect();
        self.links.retain(|(hook, _)| hook.set <= set);
        if !fexits.is_empty() {
            // Without a thread they are closed here.
            let thread = thread::Builder::new().name("detach".to_owned());
            self.detaching = thread.spawn(|| drop(fexits)).ok();
        }
    }

    fn give_up_fexit(&mut self) {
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
        Ok(self.object.program_mut(hook.probe).context("there is no such probe")?.try_into()?)
    }

    fn fexit(&mut self, hook: Hook) -> Result<&mut FExit> {
        Ok(self.object.program_mut(hook.probe).context("there is no such probe")?.try_into()?)
    }
}

pub fn fexit_refusal(error: &anyhow::Error) -> String {
    let why = error.root_cause();
    format!("the kernel refuses fexit ({why}), so tracing opens slows every system call")
}
