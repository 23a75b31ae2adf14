//! Attaches and detaches hooks, on a thread of its own since either can take a while.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread;

use parking_lot::Mutex;

use super::maps::Maps;
use super::programs::Programs;
use crate::types::Hooks;

#[derive(Clone, Default)]
pub struct Position {
    pub attached: Hooks,
    /// All that this kernel has, attached or not.
    pub hooks: Vec<&'static str>,
    /// Why the last attempt to attach failed.
    pub failure: Option<String>,
}

/// Dropping it detaches every probe.
pub struct Switch {
    orders: mpsc::Sender<Hooks>,
    wanted: Hooks,
    position: Arc<Mutex<Position>>,
}

impl Switch {
    /// `on_system_calls` is called whenever those have been hooked.
    pub fn start(
        mut programs: Programs,
        maps: Arc<Maps>,
        on_system_calls: impl Fn() + Send + 'static,
    ) -> io::Result<Self> {
        let (orders, taken) = mpsc::channel();
        let position =
            Arc::new(Mutex::new(Position { hooks: programs.hooks(), ..Position::default() }));
        let shown = Arc::clone(&position);
        let work = move || {
            while let Ok(first) = taken.recv() {
                let wanted = taken.try_iter().last().unwrap_or(first);
                turn(&mut programs, &maps, wanted, &shown, &on_system_calls);
            }
        };
        thread::Builder::new().name("switch".to_owned()).spawn(work)?;
        Ok(Self { orders, wanted: Hooks::Misses, position })
    }

    pub fn set(&mut self, hooks: Hooks) {
        self.wanted = hooks;
        // The thread lives as long as this does.
        let _ = self.orders.send(hooks);
    }

    pub fn position(&self) -> Position {
        self.position.lock().clone()
    }

    pub fn is_attaching(&self) -> bool {
        let position = self.position.lock();
        self.wanted > position.attached && position.failure.is_none()
    }
}

fn turn(
    programs: &mut Programs,
    maps: &Maps,
    wanted: Hooks,
    position: &Mutex<Position>,
    on_system_calls: impl Fn(),
) {
    let old = position.lock().attached;
    if wanted <= old {
        position.lock().attached = wanted;
        maps.set_sees_pages(wanted > Hooks::Misses);
        return programs.detach_above(wanted);
    }
    let failure = programs.attach_between(old, wanted).err().map(|error| format!("{error:#}"));
    if let Some(failure) = &failure {
        tracing::warn!("{failure}");
        programs.detach_above(old);
    }
    let attached = if failure.is_none() { wanted } else { old };
    maps.set_sees_pages(attached > Hooks::Misses);
    *position.lock() = Position { attached, hooks: programs.hooks(), failure };
    if attached == Hooks::SystemCalls {
        on_system_calls();
        programs.spare_bystanders();
        position.lock().hooks = programs.hooks();
    }
}
