//! The work of keeping habits warm follows what has changed.

use super::machine::Machine;
use crate::engine::Input;
use crate::plan::JobReport;
use crate::testing::file;
use crate::types::{Bytes, Hooks, PageRange, Pid};

const HABITS: usize = 10;
const FILES_EACH: usize = 20;

fn launch(machine: &mut Machine, habit: usize) {
    let pid = machine.exec(Pid(1), &format!("/bin/app{habit}"));
    machine.answer(false);
    (0..FILES_EACH).for_each(|file| machine.read(pid, &format!("/opt/{habit}/{file}")));
    machine.exit(pid);
}

/// Answers the jobs of a minute, as having found their files cached or not.
fn settle(machine: &mut Machine, was_cold: bool) -> Bytes {
    let answer = |_| {
        machine.wait(1);
        machine.answer(was_cold)
    };
    (0..60).map(answer).sum()
}

fn machine_with_habits() -> Machine {
    let mut machine = Machine::new("");
    for _ in 0..5 {
        (0..HABITS).for_each(|habit| launch(&mut machine, habit));
        settle(&mut machine, false);
    }
    assert!(machine.opens >= HABITS * FILES_EACH);
    machine.opens = 0;
    machine
}

#[test]
fn launches_and_unrelated_mounts_have_no_file_opened_and_seldom_get_a_job() {
    let mut machine = machine_with_habits();
    let mut jobs = 0;
    for number in 0..300 {
        machine.mount(&format!("/run/containers/{number}"));
        let pid = machine.exec(Pid(1), &format!("/bin/app{}", number % HABITS));
        jobs += machine.jobs.len();
        machine.answer(false);
        machine.exit(pid);
        machine.wait(1);
    }
    assert_eq!(machine.opens, 0);
    // Each habit has its names looked at once in a little over a minute.
    assert!((4 * HABITS..=5 * HABITS).contains(&jobs), "{jobs} jobs");
}

#[test]
fn an_eviction_has_only_its_own_file_opened_and_read_again() {
    let mut machine = machine_with_habits();
    machine.evict("/opt/3/7");
    assert_eq!(settle(&mut machine, true), Bytes::mib(1));
    assert_eq!(machine.opens, 1);
}

#[test]
fn a_mount_has_only_the_files_below_it_looked_at() {
    let mut machine = machine_with_habits();
    machine.mount("/opt/3");
    settle(&mut machine, false);
    assert_eq!(machine.opens, FILES_EACH);
}

#[test]
fn after_lost_events_no_file_is_trusted_and_a_sample_is_looked_at() {
    let mut machine = machine_with_habits();
    machine.tell(Input::EventsDropped);
    machine.wait(10);
    let standing = machine.jobs[0].1.standing.as_ref().unwrap();
    assert!(standing.cached.is_empty() && standing.doubtful.is_empty() && standing.is_vague);
}

#[test]
fn an_eviction_while_a_job_looks_counts_against_what_it_found() {
    let mut machine = machine_with_habits();
    machine.evict("/opt/3/7");
    let pid = machine.exec(Pid(1), "/bin/app3");
    machine.evict("/opt/3/7");
    machine.answer(false);
    machine.exit(pid);
    machine.exec(Pid(1), "/bin/app3");
    assert!(machine.is_reading("/opt/3/7"));
}

#[test]
fn a_launch_is_traced_after_a_refill_only_if_it_would_have_been_cold_without() {
    for (pages, hooks) in [(4, Hooks::Misses), (256, Hooks::PageCache)] {
        let mut machine = machine_with_habits();
        machine.evict("/opt/3/7");
        machine.wait(10);
        let (id, _) = machine.jobs.remove(0);
        let fetched = [(file("/opt/3/7").name.id(), PageRange::new(0, pages).into())];
        let fetched = fetched.into_iter().collect();
        let report = JobReport { was_cold: true, is_finished: true, fetched, ..Default::default() };
        machine.tell(Input::Fetched(id, Box::new(report)));
        let pid = machine.exec(Pid(1), "/bin/app3");
        machine.answer(false);
        assert_eq!(machine.hooks(), hooks);
        machine.exit(pid);
        machine.answer(false);
        let anticipated = machine.engine.ledger().totals.anticipated;
        assert_eq!(anticipated.used, Bytes::of_pages(pages));
    }
}
