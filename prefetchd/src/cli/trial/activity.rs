//! Tells when the processes of a cgroup stopped computing and reading.

use std::io;
use std::time::{Duration, Instant};

use nix::unistd::Pid;

use super::tasks::{State, Task};
use crate::sys::own_cgroup::OwnCgroup;

/// A program that works for less than a tenth of the time is only polling.
const IDLE_PER_WORK: u32 = 10;
/// A program that sleeps for less at a time is only polling.
const SHORTEST_SLEEP: Duration = Duration::from_secs(2);

/// Finds the end of the work: the moment from which no stretch of time is a tenth work.
///
/// A poll therefore never moves it, however often it comes, and work after a pause does if it is
/// long enough to matter beside the pause.
#[derive(Default)]
struct WorkLog {
    logged: Duration,
    end: Duration,
    work_since_end: Duration,
}

impl WorkLog {
    /// Notes the `work` that was done between the last entry and `now`.
    fn note(&mut self, now: Duration, work: Duration) {
        let work = work.min(now - self.logged);
        self.work_since_end += work;
        if self.work_since_end * IDLE_PER_WORK > now - self.end {
            // Work that has stopped filled the beginning of its interval.
            self.end = self.logged + work;
            self.work_since_end = Duration::ZERO;
        }
        self.logged = now;
    }
}

pub struct Activity<'a> {
    cgroup: &'a OwnCgroup,
    start: Instant,
    log: WorkLog,
    cpu_time: Duration,
    last_ran: Instant,
    /// When nothing had run for long, and a timer was going to change that.
    last_slept: Option<Instant>,
}

impl<'a> Activity<'a> {
    /// `cpu_time` is what the cgroup had used before `start`.
    pub fn new(cgroup: &'a OwnCgroup, start: Instant, cpu_time: Duration) -> Self {
        Self { cgroup, start, log: WorkLog::default(), cpu_time, last_ran: start, last_slept: None }
    }

    pub fn sample(&mut self) -> io::Result<()> {
        let cpu_time = self.cgroup.cpu_time()?;
        let computed = cpu_time.saturating_sub(std::mem::replace(&mut self.cpu_time, cpu_time));
        if !computed.is_zero() {
            self.last_ran = Instant::now();
        }
        if self.last_ran.elapsed() >= SHORTEST_SLEEP
            && self.threads().any(|thread| thread.is_in_timed_sleep())
        {
            self.last_slept = Some(Instant::now());
        }
        let now = self.start.elapsed();
        let interval = now - self.log.logged;
        // Looking at every thread would slow a program that is plainly computing.
        let is_reading =
            computed < interval / 2 && self.threads().any(|thread| thread.state == State::Blocked);
        self.log.note(now, if is_reading { interval } else { computed });
        Ok(())
    }

    /// From the start to the end of the work so far.
    pub fn worked_for(&self) -> Duration {
        self.log.end
    }

    pub fn has_idled_for(&self, time: Duration) -> bool {
        // On a crowded machine, a thread may wait long for its turn.
        self.log.logged - self.log.end >= time
            && self.threads().all(|thread| thread.state != State::Running)
    }

    /// Whether it is in a long sleep, or woke from one less than `time` ago.
    pub fn has_slept_within(&self, time: Duration) -> bool {
        self.last_slept.is_some_and(|slept| slept.elapsed() < time)
    }

    fn threads(&self) -> impl Iterator<Item = Task> {
        let ids = self.cgroup.threads().into_iter();
        ids.filter_map(|id| Task::find(Pid::from_raw(id.0.cast_signed())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes stretches of (milliseconds, percent of work), which it samples every 10 ms.
    fn end_ms(stretches: &[(u64, u32)]) -> u128 {
        let step = Duration::from_millis(10);
        let mut log = WorkLog::default();
        for &(length_ms, percent) in stretches {
            (0..length_ms / 10).for_each(|_| log.note(log.logged + step, step * percent / 100));
        }
        log.end.as_millis()
    }

    #[test]
    fn idle_time_is_not_counted_and_the_end_is_finer_than_the_samples() {
        assert_eq!(end_ms(&[(300, 100), (10, 40), (2000, 0)]), 304);
        assert_eq!(end_ms(&[(300, 200), (2000, 0)]), 300);
    }

    #[test]
    fn polling_is_not_work_whether_steady_or_in_bursts() {
        assert_eq!(end_ms(&[(300, 100), (5000, 8)]), 300);
        let bursts = [(490, 0), (30, 100)].repeat(10);
        assert_eq!(end_ms(&[&[(300, 100)], &bursts[..]].concat()), 300);
    }

    #[test]
    fn work_after_a_pause_counts_with_the_pause() {
        assert_eq!(end_ms(&[(300, 100), (1000, 0), (200, 100), (2000, 0)]), 1500);
    }
}
