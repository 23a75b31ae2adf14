//! Streams and working sets.

use std::ops::Range;

use super::machine::{Machine, NO_ANTICIPATION};
use crate::engine::{Command, Input};
use crate::plan::{Heading, Milestone};
use crate::testing::file;
use crate::types::{Action, Bytes, File, MissContext, PageRange, PageSet, Pid, Uid};

const MIB: u32 = 256;

/// Launches end at once, so that nothing but streams and working sets is read.
fn machine(settings: &str) -> Machine {
    Machine::new(&format!("{NO_ANTICIPATION}\nlearn.quiet = \"0s\"\n{settings}"))
}

/// A file, and what is cached of it.
struct Data {
    file: File,
    cached: PageSet,
}

impl Data {
    fn new(path: &str, mib: u64) -> Self {
        Self { file: File { size: Bytes::mib(mib), ..file(path) }, cached: PageSet::default() }
    }

    fn miss(&self, machine: &mut Machine, pid: Pid, pages: PageRange, has_writers: bool) {
        let (file, context) =
            (self.file.name.id(), MissContext { has_writers, ..MissContext::default() });
        machine.event(pid, Action::Open(self.file.clone()));
        machine.event(pid, Action::Miss { file, pages, is_traced: false, context });
        machine.tell(Input::Tick);
    }

    /// Each job of a stream ends at once. Returns how much the process had to read for itself.
    fn stream(&mut self, machine: &mut Machine, pid: Pid, mib: Range<u32>) -> Bytes {
        let mut missed = Bytes::ZERO;
        for at in mib {
            for pages in
                Vec::from_iter(self.cached.missing(PageRange::new(at * MIB, (at + 1) * MIB)))
            {
                missed += pages.bytes();
                self.cached.insert(pages);
                self.miss(machine, pid, pages, false);
                self.cached.include(&planned(machine, Heading::Stream, &self.file));
                machine.jobs.retain(|(_, job)| job.heading == Heading::Stream);
                machine.answer(true);
            }
        }
        missed
    }

    /// Two single pages in each mebibyte, as a database reads them.
    fn look_up(&self, machine: &mut Machine, pid: Pid, mib: Range<u32>) {
        for page in [7, 99].into_iter().flat_map(|page| mib.clone().map(move |at| at * MIB + page))
        {
            self.miss(machine, pid, PageRange::new(page, page + 1), true);
        }
    }
}

/// What the unanswered jobs under this heading are to read of `file`.
fn planned(machine: &Machine, heading: Heading, file: &File) -> PageSet {
    let jobs =
        machine.jobs.iter().filter(|(_, job)| job.heading == heading && job.budget > Bytes::ZERO);
    let items = jobs.filter_map(|(_, job)| job.forecast.get(file.name.id()));
    items.flat_map(|item| &item.ranges).map(|range| range.pages).collect()
}

fn successions(machine: &Machine) -> usize {
    machine.engine.learned().services().iter().map(|(_, it)| it.next_streams.len()).sum()
}

#[test]
fn each_reader_of_one_file_has_a_window_of_its_own() {
    let (mut machine, mut data) = (machine(""), Data::new("/weights", 1024));
    let readers = [0, 512].map(|start| (machine.exec(Pid(1), "/loader"), start));
    let mut missed = [Bytes::ZERO; 2];
    for at in 0..200 {
        for (missed, (pid, start)) in missed.iter_mut().zip(readers) {
            *missed += data.stream(&mut machine, pid, start + at..start + at + 1);
        }
    }
    assert!(missed.iter().all(|&it| it < Bytes::mib(9)), "{missed:?}");
}

#[test]
fn files_follow_each_other_only_if_one_is_finished_before_the_other_begins() {
    let learned = |step_mib: u32| {
        let mut machine = machine("");
        let pid = machine.exec(Pid(1), "/loader");
        let mut files = ["/a", "/b"].map(|path| Data::new(path, 128));
        for at in (0..128).step_by(step_mib as usize) {
            files.iter_mut().for_each(|it| _ = it.stream(&mut machine, pid, at..at + step_mib));
        }
        successions(&machine)
    };
    assert_eq!([learned(128), learned(1)], [1, 0]);
}

#[test]
fn a_users_limit_holds_for_streams_once_it_is_set() {
    let missed = |settings| {
        let mut machine = machine(settings);
        machine.user = Uid(1000);
        let pid = machine.exec(Pid(1), "/loader");
        Data::new("/weights", 8192).stream(&mut machine, pid, 0..8192)
    };
    assert!(missed("") < Bytes::mib(9));
    // Its 8192 misses take over half a minute, and each window is taken whole.
    let limited = missed("prefetch.max_per_user_minute = \"100 MiB\"");
    assert!(limited > Bytes::mib(8192 - 2 * 164), "{limited}");
}

#[test]
fn a_backup_leaves_nothing_to_read_at_its_next_start() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    let pid = machine.exec(Pid(1), "/backup");
    for number in 0..10 {
        Data::new(&format!("/large/{number}/x"), 128).stream(&mut machine, pid, 0..128);
        (0..20).for_each(|small| {
            Data::new(&format!("/small/{number}/{small}"), 1).stream(&mut machine, pid, 0..1);
        });
    }
    machine.exit(pid);
    assert!(machine.engine.learned().catalogue().commands().is_empty());
}

#[test]
fn a_service_is_looked_at_once_a_minute_after_a_miss_and_only_while_it_runs() {
    let (mut machine, table) = (machine(""), Data::new("/table", 64));
    let looks = |machine: &Machine| {
        machine.commands.iter().filter(|it| matches!(it, Command::SampleWorkingSet(..))).count()
    };
    let pid = machine.exec(Pid(1), "/server");
    table.look_up(&mut machine, pid, 0..32);
    machine.wait(58);
    assert_eq!(looks(&machine), 0);
    machine.wait(3600);
    assert_eq!(looks(&machine), 1);
    table.look_up(&mut machine, pid, 0..32);
    machine.exit(pid);
    machine.wait(3600);
    assert_eq!(looks(&machine), 1);
}

#[test]
fn a_service_that_ran_before_the_daemon_gets_its_working_set_at_its_next_first_miss() {
    let (mut machine, table) = (machine(""), Data::new("/table", 64));
    let old = machine.new_pid();
    machine.event(old, Action::Found { executable: file("/server").name });
    table.look_up(&mut machine, old, 16..48);
    machine.exit(old);

    let new = machine.exec(Pid(1), "/server --port 5432");
    table.miss(&mut machine, new, PageRange::new(0, 1), true);
    let restored = planned(&machine, Heading::WorkingSet, &table.file);
    assert_eq!(restored, PageRange::new(16 * MIB, 48 * MIB).into());
}

#[test]
fn the_reads_of_a_services_forks_are_its_own_while_it_is_restored() {
    let (mut machine, table) = (machine(""), Data::new("/table", 64));
    let is_served = |machine: &mut Machine, parent| {
        let child = machine.new_pid();
        machine.event(child, Action::Fork { parent });
        machine.tell(Input::Tick);
        table.look_up(machine, child, 0..32);
        let served = machine.commands.iter().rev().find_map(|command| match command {
            Command::Watch(pid, watch, _) if *pid == child => Some(watch.is_served),
            _ => None,
        });
        machine.exit(child);
        served == Some(true)
    };
    let first = machine.exec(Pid(1), "/server");
    machine.wait(120);
    assert!(!is_served(&mut machine, first));
    machine.exit(first);

    let second = machine.exec(Pid(1), "/server");
    machine.jobs.retain(|(_, job)| job.heading != Heading::WorkingSet);
    machine.answer(false);
    machine.wait(120);
    assert!(is_served(&mut machine, second));
}

#[test]
fn the_next_window_begins_once_the_last_has_been_requested_and_both_are_counted() {
    let (mut machine, mut data) = (machine(""), Data::new("/weights", 1000));
    let pid = machine.exec(Pid(1), "/bin/loader");
    data.stream(&mut machine, pid, 0..7);
    let miss_marker = |machine: &mut Machine, data: &mut Data| {
        let marker = data.cached.missing(PageRange::whole(data.file.size)).next().unwrap();
        let marker = PageRange::new(marker.start, marker.end.min(marker.start + MIB));
        data.cached.insert(marker);
        data.miss(machine, pid, marker, false);
        data.cached.include(&planned(machine, Heading::Stream, &data.file));
    };
    miss_marker(&mut machine, &mut data);
    machine.answer(true);
    (0..2).for_each(|_| miss_marker(&mut machine, &mut data));
    assert_eq!(machine.jobs.len(), 1);
    machine.tell(Input::Reached(machine.jobs[0].0, Milestone::Requested));
    machine.tell(Input::Tick);
    assert_eq!(machine.jobs.len(), 2);
    let before = machine.engine.ledger().totals.data.streamed;
    let read = machine.answer(true);
    assert_eq!(machine.engine.ledger().totals.data.streamed, before + read);
}

#[test]
fn a_miss_that_continues_a_stream_still_shows_that_a_sample_has_wrongly_passed_for_cached() {
    let (mut machine, mut data) = (Machine::new(NO_ANTICIPATION), Data::new("/weights", 128));
    let pid = machine.exec(Pid(1), "/app");
    data.miss(&mut machine, pid, PageRange::new(0, MIB), false);
    machine.exit(pid);
    machine.answer(false);

    let backup = machine.exec(Pid(1), "/backup");
    data.stream(&mut machine, backup, 0..9);
    let pid = machine.exec(Pid(1), "/app");
    machine.answer(false);
    let marker = data.cached.missing(PageRange::whole(data.file.size)).next().unwrap();
    data.miss(&mut machine, pid, marker, false);
    assert!(machine.is_reading("/weights"));
}

#[test]
fn a_job_on_a_parents_credit_reads_for_the_command_that_missed() {
    let mut machine = Machine::new(NO_ANTICIPATION);
    let parent = machine.exec(Pid(1), "/parent");
    let child = machine.exec(parent, "/child");
    Data::new("/table", 64).look_up(&mut machine, child, 0..2);
    let live = machine.engine.predictor().live();
    // The limits that the job finds are the child's, and are remembered under this command.
    let owner = &machine.jobs[0].1.owner;
    assert_eq!(owner.launch, live.launches().next().map(|outermost| outermost.id()));
    assert_eq!(owner.command, live.process(child).map(|it| it.command()));
}

#[test]
fn a_stream_whose_windows_are_lost_is_tried_ever_less_often() {
    let (mut machine, data) = (machine(""), Data::new("/weights", 2048));
    let pid = machine.exec(Pid(1), "/loader");
    let mut tries = Vec::new();
    for at in 0..2048 {
        data.miss(&mut machine, pid, PageRange::new(at * MIB, (at + 1) * MIB), false);
        tries.extend((!planned(&machine, Heading::Stream, &data.file).is_empty()).then_some(at));
        machine.answer(true);
    }
    let gaps: Vec<_> = tries.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!((4..10).contains(&gaps.len()), "{tries:?}");
    assert!(gaps.windows(2).all(|pair| 2 * pair[1] > 3 * pair[0]), "{tries:?}");
}
