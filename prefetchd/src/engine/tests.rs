//! The engine as a whole, against a made-up machine that carries out no command.

use std::time::Duration;

use super::*;
use crate::config::Policy;
use crate::plan::{Holdback, Job, JobKind, JobReport, Speed};
use crate::types::{
    Action, Bytes, DeviceClass, Event, File, FileName, FileStamp, Invocation, PageRange, Pid,
    Timestamp, Uid,
};

const USED: PageRange = PageRange { start: 0, end: 256 };
const NO_ANTICIPATION: &str = "anticipate.enabled = false";

struct Machine {
    engine: Engine,
    now: Timestamp,
    next_pid: u32,
    /// Jobs that have been started, and not answered yet.
    jobs: Vec<(JobId, Job)>,
    commands: Vec<Command>,
    /// What jobs report of the disk.
    speed: Option<Speed>,
}

fn file(path: &str) -> File {
    File { name: FileName::host(path.as_bytes()), size: Bytes::mib(8), stamp: FileStamp(1) }
}

impl Machine {
    fn new(settings: &str) -> Self {
        let policy = Policy::new(toml::from_str(settings).unwrap()).unwrap();
        Self {
            engine: Engine::new(policy, Bytes::mib(8192)),
            now: Timestamp::default(),
            next_pid: 2,
            jobs: Vec::new(),
            commands: Vec::new(),
            speed: None,
        }
    }

    fn tell(&mut self, input: Input) {
        for command in self.engine.handle(input, self.now) {
            match command {
                Command::Start(id, job) => self.jobs.push((id, job)),
                other => self.commands.push(other),
            }
        }
    }

    fn event(&mut self, pid: Pid, action: Action) {
        self.now = self.now + Duration::from_millis(2);
        self.tell(Input::Event(Event { time: self.now, pid, user: Uid::ROOT, action }));
    }

    /// Lets time pass, with a tick at each deadline.
    fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        self.tell(Input::Tick);
        while let Some(deadline) = self.engine.next_deadline().filter(|&due| due <= end) {
            self.now = self.now.max(deadline);
            self.tell(Input::Tick);
        }
        self.now = end;
    }

    fn exec(&mut self, parent: Pid, command: &str) -> Pid {
        let pid = Pid(self.next_pid);
        self.next_pid += 1;
        self.event(pid, Action::Fork { parent });
        let executable = file(command.split(' ').next().unwrap());
        let invocation = Invocation::new(command.replace(' ', "\0").as_bytes(), b"");
        self.event(pid, Action::Exec { executable, invocation });
        self.tell(Input::Tick);
        pid
    }

    fn read(&mut self, pid: Pid, path: &str) {
        self.event(pid, Action::Open(file(path)));
        self.event(pid, Action::Touch { file: file(path).name.id(), pages: USED });
    }

    fn exit(&mut self, pid: Pid) {
        self.event(pid, Action::Exit);
        self.tell(Input::Tick);
    }

    /// A warm launch that reads one file.
    fn run(&mut self, command: &str, path: &str) {
        let pid = self.exec(Pid(1), command);
        self.answer(false);
        self.read(pid, path);
        self.exit(pid);
    }

    /// Reports on every job, as having found all of its forecast cold, or none.
    fn answer(&mut self, was_cold: bool) {
        for (id, job) in std::mem::take(&mut self.jobs) {
            if was_cold {
                self.tell(Input::Reading(id));
            }
            let items = job.likely_items().filter(|_| was_cold);
            let fetched = items.map(|(_, item)| (item.file, item.pages_above(job.threshold.floor)));
            let report = JobReport {
                was_cold,
                is_finished: true,
                fetched: fetched.collect(),
                speed: self.speed,
                first_read: was_cold.then_some(self.now),
                ..JobReport::default()
            };
            self.tell(Input::Fetched(id, report));
        }
    }

    fn latest_outcome(&self) -> String {
        self.engine.ledger().recent().next().unwrap().outcome.to_string()
    }
}

#[test]
fn a_known_launch_gets_a_job_and_what_it_uses_is_counted() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    machine.run("/app", "/data");
    assert_eq!(machine.latest_outcome(), "learning");

    let pid = machine.exec(Pid(1), "/app");
    assert_eq!(machine.jobs[0].1.kind, JobKind::Launch);
    machine.answer(true);
    machine.read(pid, "/data");
    machine.exit(pid);
    let totals = machine.engine.ledger().totals();
    assert_eq!(
        [totals.prefetched, totals.used, totals.wasted],
        [USED.bytes(), USED.bytes(), Bytes::ZERO]
    );
    assert_eq!(machine.latest_outcome(), "prefetched 1.0 MiB");
}

#[test]
fn a_launch_that_was_found_warm_gets_no_job_until_something_is_evicted() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    (0..5).for_each(|_| machine.run("/app", "/data"));
    let pid = machine.exec(Pid(1), "/app");
    assert!(machine.jobs.is_empty());
    assert_eq!(machine.latest_outcome(), "already cached");
    machine.exit(pid);

    machine.tell(Input::Evicted);
    machine.exec(Pid(1), "/app");
    assert_eq!(machine.jobs.len(), 1);
}

#[test]
fn a_child_leaves_to_its_parents_job_what_that_is_reading() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    let parent = machine.exec(Pid(1), "/parent");
    let child = machine.exec(parent, "/child");
    machine.read(child, "/data");
    [child, parent].into_iter().for_each(|pid| machine.exit(pid));

    machine.answer(false);
    let parent = machine.exec(Pid(1), "/parent");
    machine.exec(parent, "/child");
    let [(_, outer), (_, inner)] = &machine.jobs[..] else { panic!("{:?}", machine.jobs) };
    assert!(
        outer.under_way.is_empty()
            && inner.likely_items().all(|(_, item)| inner.is_under_way(item))
    );
}

#[test]
fn a_job_is_cancelled_when_its_launch_ends_and_a_pause_starts_none() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    machine.run("/app", "/data");
    let pid = machine.exec(Pid(1), "/app");
    machine.read(pid, "/data");
    machine.exit(pid);
    assert!(machine.jobs[0].1.control.is_cancelled());

    machine.jobs.clear();
    machine.tell(Input::Pause(Some(Duration::from_secs(10))));
    machine.run("/app", "/data");
    assert_eq!(machine.latest_outcome(), "paused");
    machine.wait(10);
    machine.exec(Pid(1), "/app");
    assert_eq!(machine.jobs.len(), 1);
}

#[test]
fn a_habit_is_anticipated_after_a_lull_and_again_after_a_busy_disk() {
    let mut machine = Machine::new("");
    (0..2).for_each(|_| machine.run("/app", "/data"));
    machine.tell(Input::Evicted);
    machine.wait(1);
    assert!(machine.jobs.is_empty());
    machine.wait(2);
    let (id, job) = machine.jobs.remove(0);
    assert_eq!(job.kind, JobKind::Refill);

    let holdbacks = vec![Holdback::Busy("sda".into())];
    let busy = JobReport { was_cold: true, is_finished: true, holdbacks, ..JobReport::default() };
    machine.tell(Input::Fetched(id, busy));
    machine.wait(2);
    assert!(machine.jobs.is_empty());
    assert_eq!(machine.engine.holdbacks().current(machine.now).count(), 1);
    machine.wait(2);
    machine.answer(true);
    assert_eq!(machine.engine.ledger().anticipated().read, USED.bytes());
}

fn after_one_boot() -> Machine {
    let mut machine = Machine::new(NO_ANTICIPATION);
    machine.tell(Input::Boot);
    machine.run("/service", "/data");
    machine.tell(Input::EndLaunches);
    machine
}

#[test]
fn the_boot_is_replayed_once_more_for_each_mount() {
    let mut machine = after_one_boot();
    machine.tell(Input::Boot);
    let mut replays = 0;
    for has_mounted in [false, false, true, false] {
        if has_mounted {
            machine.tell(Input::MountsChanged);
        }
        machine.tell(Input::Tick);
        replays += machine.jobs.iter().filter(|(_, job)| job.kind == JobKind::Boot).count();
        machine.answer(true);
    }
    assert_eq!(replays, 2);
}

fn share_awake(machine: &Machine) -> f64 {
    machine
        .engine
        .wakes()
        .time_awake(machine.now)
        .div_duration_f64(machine.now - Timestamp::default())
}

#[test]
fn a_stream_of_one_off_commands_leaves_the_probes_asleep() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    for number in 0..3000 {
        machine.run(&format!("/bin/grep word{number}"), "/data");
        machine.wait(1);
    }
    assert!(share_awake(&machine) < 0.01, "{}", share_awake(&machine));
}

#[test]
fn a_server_that_streams_new_files_all_day_leaves_the_probes_asleep() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    let server = Pid(1);
    machine.event(server, Action::Found { executable: file("/bin/server").name });
    for number in 0..3000 {
        machine.event(server, Action::Cold { is_sustained: false });
        machine.event(server, Action::Cold { is_sustained: true });
        machine.read(server, &format!("/media/{number}"));
        machine.wait(1);
    }
    assert!(share_awake(&machine) < 0.01, "{}", share_awake(&machine));
}

#[test]
fn execs_of_a_program_that_keeps_being_warm_stop_waking_the_daemon() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    for _ in 0..8 {
        machine.run("/bin/app", "/data");
        machine.wait(1);
    }
    let marks = machine.commands.iter().filter(|it| matches!(it, Command::SetWarm(_, true)));
    assert_eq!(marks.count(), 1);
}

/// In milliseconds, for a launch that waited 80 for eight stretches of read-ahead when left to itself.
fn wait_saved(stalled_ms: u64, speed: Option<Speed>) -> f64 {
    let mut machine = Machine { speed, ..Machine::new(NO_ANTICIPATION) };
    let pid = machine.exec(Pid(1), "/bin/app");
    machine.read(pid, "/data");
    machine.event(pid, Action::Miss { file: file("/data").name.id(), pages: USED });
    machine.now = machine.now + Duration::from_secs(1);
    machine.event(pid, Action::Stall(Duration::from_millis(80)));
    machine.exit(pid);

    let pid = machine.exec(Pid(1), "/bin/app");
    machine.answer(true);
    machine.read(pid, "/data");
    machine.event(pid, Action::Stall(Duration::from_millis(stalled_ms)));
    machine.exit(pid);
    let wait = machine.engine.ledger().wait();
    ((wait.saved - wait.lost) * 1e3).round()
}

#[test]
fn wait_saved_is_negative_if_the_launch_stalled_longer_than_it_would_have() {
    assert_eq!([wait_saved(30, None), wait_saved(200, None)], [50.0, -120.0]);
}

#[test]
fn the_cost_of_a_miss_on_one_disk_is_not_taken_for_that_on_quite_another() {
    let saved_on = |class| wait_saved(0, Some(Speed::typical(class)));
    assert_eq!([saved_on(DeviceClass::Spinning), saved_on(DeviceClass::Fast)], [80.0, 2.0]);
}

#[test]
fn a_pause_runs_on_while_the_machine_is_suspended() {
    let hours = |count: u64| Duration::from_secs(count * 3600);
    for (pause, outlasts_it) in [(Some(hours(1)), false), (Some(hours(9)), true), (None, true)] {
        let mut machine = Machine::new(NO_ANTICIPATION);
        machine.tell(Input::Pause(pause));
        machine.tell(Input::Suspended(hours(8)));
        assert_eq!(machine.engine.is_paused(machine.now), outlasts_it, "{pause:?}");
    }
}

#[test]
fn a_stream_of_one_off_commands_is_still_known_for_one_after_a_restart() {
    let mut before = Machine::new(NO_ANTICIPATION);
    (0..8).for_each(|number| before.run(&format!("/bin/grep word{number}"), "/data"));
    let mut machine = Machine::new(NO_ANTICIPATION);
    machine.tell(Input::Merge(Box::new(before.engine.learned().snapshot(before.now))));
    machine.run("/bin/grep another", "/data");
    assert_eq!(machine.engine.wakes().time_awake(machine.now), Duration::ZERO);
}

#[test]
fn a_cold_launch_stops_being_traced_once_its_profile_is_full() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    let pid = machine.exec(Pid(1), "/bin/backup");
    for number in 0..17_000 {
        machine.event(pid, Action::Open(file(&format!("/files/{number}"))));
    }
    machine.wait(1);
    machine.event(pid, Action::Cold { is_sustained: true });
    machine.wait(1);
    assert!(machine.engine.wakes().reasons().is_empty());
}

#[test]
fn a_boot_whose_state_comes_amid_a_crowd_of_jobs_is_replayed_once_there_is_room() {
    let before = after_one_boot();
    let mut machine = Machine::new(NO_ANTICIPATION);
    machine.run("/app", "/other");
    machine.tell(Input::Boot);
    (0..20).for_each(|_| _ = machine.exec(Pid(1), "/app"));
    machine.tell(Input::Merge(Box::new(before.engine.learned().snapshot(before.now))));
    machine.tell(Input::Tick);
    assert!(
        !machine.jobs.iter().any(|(_, job)| job.kind == JobKind::Boot),
        "there was room at once"
    );
    machine.answer(true);
    machine.tell(Input::Tick);
    assert!(machine.jobs.iter().any(|(_, job)| job.kind == JobKind::Boot));
}
