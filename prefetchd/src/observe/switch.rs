//! Wakes the probes and puts them to sleep, on a thread of its own since either can take a while.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread;

use parking_lot::Mutex;

use super::programs::Programs;

#[derive(Clone, Default)]
pub struct Position {
    pub is_awake: bool,
    pub hooks: Vec<&'static str>,
    /// Why the last wake failed.
    pub failure: Option<String>,
}

/// Dropping it detaches every probe.
pub struct Switch {
    orders: mpsc::Sender<bool>,
    is_wanted_awake: bool,
    position: Arc<Mutex<Position>>,
}

impl Switch {
    pub fn start(mut programs: Programs) -> io::Result<Self> {
        let (orders, taken) = mpsc::channel();
        let position =
            Arc::new(Mutex::new(Position { hooks: programs.hooks(), ..Position::default() }));
        let shown = Arc::clone(&position);
        let work = move || {
            while let Ok(first) = taken.recv() {
                let wakes = taken.try_iter().last().unwrap_or(first);
                turn(&mut programs, wakes, &shown);
            }
        };
        thread::Builder::new().name("switch".to_owned()).spawn(work)?;
        Ok(Self { orders, is_wanted_awake: false, position })
    }

    pub fn set_awake(&mut self, is_awake: bool) {
        self.is_wanted_awake = is_awake;
        // The thread lives as long as this does.
        let _ = self.orders.send(is_awake);
    }

    pub fn position(&self) -> Position {
        self.position.lock().clone()
    }

    pub fn is_waking(&self) -> bool {
        let position = self.position.lock();
        self.is_wanted_awake && !position.is_awake && position.failure.is_none()
    }
}

fn turn(programs: &mut Programs, wakes: bool, position: &Mutex<Position>) {
    if wakes == position.lock().is_awake {
        return;
    }
    if !wakes {
        position.lock().is_awake = false;
        return programs.sleep();
    }
    let failure = programs.wake().err().map(|error| format!("{error:#}"));
    if let Some(failure) = &failure {
        tracing::warn!("{failure}");
        programs.sleep();
    }
    let is_awake = failure.is_none();
    *position.lock() = Position { is_awake, hooks: programs.hooks(), failure };
    if is_awake {
        programs.spare_bystanders();
        position.lock().hooks = programs.hooks();
    }
}
