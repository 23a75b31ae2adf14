//! The threads of a job.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

/// Hands out `items` in order, each to one thread.
pub struct Turns<'a, T> {
    items: &'a [T],
    next: AtomicUsize,
}

impl<'a, T> Turns<'a, T> {
    pub fn new(items: &'a [T]) -> Self {
        Self { items, next: AtomicUsize::new(0) }
    }
}

impl<'a, T> Iterator for &Turns<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        self.items.get(self.next.fetch_add(1, Relaxed))
    }
}

/// Runs `work` on up to `threads` threads, this one included, which share `items` between them.
pub fn share<'a, T: Sync>(items: &'a [T], threads: usize, work: impl Fn(&Turns<'a, T>) + Sync) {
    let turns = Turns::new(items);
    run(threads.min(items.len()), || work(&turns));
}

pub fn run(threads: usize, work: impl Fn() + Sync) {
    thread::scope(|scope| {
        for _ in 1..threads {
            // With no thread to be had, the work is left to those that there are.
            let _ = thread::Builder::new().spawn_scoped(scope, &work);
        }
        work();
    });
}

/// For this thread, and those that it starts.
pub fn use_idle_io_priority() {
    const WHO_THREAD: libc::c_int = 1;
    const CLASS_IDLE: libc::c_int = 3 << 13;
    // SAFETY: the call takes integers only.
    unsafe { libc::syscall(libc::SYS_ioprio_set, WHO_THREAD, 0, CLASS_IDLE) };
}
