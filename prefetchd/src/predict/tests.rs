//! The predictor as a whole, on made-up launches.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::config::Config;
use crate::testing::{MadeUpMachine, file};
use crate::types::{Action, PageRange, Pid, Probability, Timestamp, Uid};

type Machine = MadeUpMachine<Predictor>;

/// A path, and the pages that are touched of it.
type Use<'a> = (&'a str, std::ops::Range<u32>);

impl Machine {
    fn new() -> Self {
        Self::with(&Config::default())
    }

    fn with(config: &Config) -> Self {
        Self::observed_by(Predictor::new(config))
    }

    fn start(&mut self, parent: Pid, command: &str) -> (Pid, Started) {
        let pid = self.spawn(parent, command);
        let mut started =
            self.observer.take_notices().into_iter().filter_map(|notice| match notice {
                Notice::Started(started) => Some(started),
                _ => None,
            });
        (pid, started.next_back().unwrap())
    }

    fn read(&mut self, pid: Pid, uses: &[Use]) {
        for (path, pages) in uses {
            self.open_and_touch(pid, file(path), PageRange::new(pages.start, pages.end));
        }
    }

    /// Runs a whole launch, and returns what was planned for it.
    fn launch(&mut self, command: &str, uses: &[Use]) -> Vec<String> {
        let (pid, started) = self.start(Pid(1), command);
        self.read(pid, uses);
        self.event(pid, Action::Exit);
        self.observer.advance(self.now);
        planned(&started)
    }
}

/// "path start..end" for each range above the default floor, in order of use.
fn planned(started: &Started) -> Vec<String> {
    let floor = Config::default().prefetch.min_chance;
    let items = started.forecast.iter().flat_map(|forecast| forecast.items());
    let describe = |item: &Item| -> Vec<_> {
        let pages = item.pages_above(floor);
        pages.ranges().iter().map(|it| format!("{} {}..{}", item.name, it.start, it.end)).collect()
    };
    items.flat_map(describe).collect()
}

#[test]
fn one_sighting_forecasts_the_touched_ranges_in_order() {
    let mut machine = Machine::new();
    let uses = [("/b", 100..110), ("/a", 0..4), ("/b", 500..501)];
    assert!(machine.launch("/app", &uses).is_empty());
    assert_eq!(machine.launch("/app", &uses), ["/b 100..110", "/b 500..501", "/a 0..4"]);
}

#[test]
fn scripts_keep_their_own_files_and_a_new_one_gets_only_what_they_share() {
    let mut machine = Machine::new();
    machine.launch("/python a.py", &[("/lib", 0..8), ("/a", 0..1)]);
    machine.launch("/python b.py", &[("/lib", 0..8), ("/b", 0..1)]);
    assert_eq!(machine.launch("/python c.py", &[]), ["/lib 0..8"]);
    assert_eq!(
        machine.launch("/python a.py", &[("/lib", 0..8), ("/a", 0..1)]),
        ["/lib 0..8", "/a 0..1"]
    );
    assert_eq!(machine.launch("/python b.py --new-flag", &[]), ["/lib 0..8", "/b 0..1"]);
}

#[test]
fn a_parent_is_forecast_its_childrens_files_but_not_those_they_made() {
    let mut machine = Machine::new();
    let (parent, _) = machine.start(Pid(1), "/cc");
    let (child, _) = machine.start(parent, "/as");
    machine.event(child, Action::Create(file("/scratch").name.id()));
    machine.read(child, &[("/opcodes", 0..2), ("/scratch", 0..1)]);
    machine.event(parent, Action::Exit);
    machine.event(child, Action::Exit);
    assert_eq!(machine.launch("/cc", &[]), ["/opcodes 0..2"]);
}

#[test]
fn files_and_ranges_that_go_unused_twice_are_no_longer_planned() {
    let mut machine = Machine::new();
    for _ in 0..10 {
        machine.launch("/app", &[("/kept", 0..100), ("/dropped", 0..1)]);
    }
    let plans: Vec<_> = (0..3).map(|_| machine.launch("/app", &[("/kept", 0..10)])).collect();
    assert_eq!(plans[1], ["/kept 0..100", "/dropped 0..1"]);
    assert_eq!(plans[2], ["/kept 0..10"]);
}

#[test]
fn a_program_that_never_repeats_itself_is_planned_nothing_by_its_third_run() {
    let mut machine = Machine::new();
    let plans: Vec<_> = (0..6)
        .map(|run| {
            let paths: Vec<_> = (0..50).map(|index| format!("/{run}/{index}")).collect();
            let uses: Vec<_> = paths.iter().map(|path| (path.as_str(), 0..1)).collect();
            machine.launch("/varying", &uses)
        })
        .collect();
    assert!(plans[2..].iter().all(Vec::is_empty), "{plans:?}");
}

#[test]
fn misses_teach_nothing_where_faults_are_reported_and_stand_in_where_they_are_not() {
    for (is_unseen, expected) in [(false, "/lib 0..1"), (true, "/lib 0..32")] {
        let (mut machine, file) = (Machine::new(), file("/lib").name.id());
        let (pid, _) = machine.start(Pid(1), "/app");
        machine.read(pid, &[("/lib", 0..1)]);
        if is_unseen {
            machine.event(pid, Action::MapUnseen(file));
        }
        machine.event(
            pid,
            Action::Miss {
                file,
                pages: PageRange::new(0, 32),
                is_traced: true,
                context: Default::default(),
            },
        );
        machine.event(pid, Action::Exit);
        assert_eq!(machine.launch("/app", &[]), [expected]);
    }
}

#[test]
fn a_launch_ends_when_it_goes_quiet_and_later_opens_are_left_to_the_sequence_model() {
    let mut machine = Machine::new();
    let feature = [("/plugin", 0..1), ("/dictionary", 40..50)];
    let (pid, _) = machine.start(Pid(1), "/editor");
    machine.read(pid, &[("/core", 0..1)]);
    machine.now = machine.now + Duration::from_secs(3600);
    machine.read(pid, &feature);
    machine.event(pid, Action::Exit);

    let (pid, started) = machine.start(Pid(1), "/editor");
    assert_eq!(planned(&started), ["/core 0..1"]);
    machine.read(pid, &[("/core", 0..1), feature[0].clone()]);
    let predictions = machine.observer.guess_files(pid, 8);
    let guessed = machine.observer.learned().pages_of(started.key.program, &predictions);
    assert_eq!(
        planned(&Started { forecast: Some(Arc::new(guessed)), ..started }),
        ["/dictionary 40..50"]
    );
}

#[test]
fn one_users_flood_leaves_anothers_profile_whole() {
    let mut config = Config::default();
    config.learn.max_files = 1000;
    let mut machine = Machine::with(&config);
    machine.user = Uid(1);
    machine.launch("/app", &[("/lib", 0..8)]);
    machine.user = Uid(2);
    for index in 0..3000 {
        machine
            .launch(&format!("/flood/{}", index / 2), &[(&format!("/junk/{}", index / 2), 0..1)]);
    }
    assert!(machine.observer.learned().files().len() <= 1000);
    machine.user = Uid(1);
    assert_eq!(machine.launch("/app", &[]), ["/lib 0..8"]);
}

#[test]
fn the_next_large_launch_is_expected_across_small_ones_and_habits_fade() {
    let mut machine = Machine::new();
    for _ in 0..3 {
        for program in ["/mail", "/ls", "/browser", "/ls", "/editor"] {
            let pages = if program == "/ls" { 1 } else { 4096 };
            machine.launch(program, &[(&format!("{program}.so"), 0..pages)]);
        }
    }
    machine.launch("/mail", &[("/mail.so", 0..4096)]);
    let mut expected = machine.observer.learned().expectations(machine.now);
    expected.sort_by(|a, b| b.chance.get().total_cmp(&a.chance.get()));
    assert_eq!(expected[0].key.program.0, file("/browser").name.id());
    assert!(expected[0].chance > Probability::new(0.8));
    assert_eq!(expected[1].key.program.0, file("/editor").name.id());
    assert_eq!(expected[1].reason, Reason::FollowsExpected(expected[0].key));

    let much_later = machine.now + 10 * Config::default().anticipate.half_life;
    assert_eq!(machine.observer.learned().expectations(much_later), []);
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn whatever_came_before_three_equal_launches_are_planned_exactly(
        launches in prop::collection::vec(prop::collection::vec((0..4usize, 0..300u32, 1..40u32), 0..12), 1..6),
    ) {
        let uses = |launch: &Vec<(usize, u32, u32)>| -> Vec<Use> {
            launch.iter().map(|&(file, start, len)| (["/a", "/b", "/c", "/d"][file], start..start + len)).collect()
        };
        let (mut machine, last) = (Machine::new(), launches.last().unwrap());
        for launch in launches.iter().chain([last, last]) {
            machine.launch("/app", &uses(launch));
        }
        let mut restarted = Machine::new();
        restarted.observer.learned_mut().merge(machine.observer.learned().snapshot(machine.now), Timestamp::default());
        let mut fresh = Machine::new();
        fresh.launch("/app", &uses(last));
        let plan = |machine: &mut Machine| BTreeSet::from_iter(machine.launch("/app", &[]));
        prop_assert_eq!(plan(&mut restarted), plan(&mut fresh));
    }
}

#[test]
fn the_read_during_which_tracing_ends_is_learned() {
    let mut machine = Machine::new();
    let (pid, _) = machine.start(Pid(1), "/app");
    let miss = |page, is_traced| {
        let pages = PageRange::new(page, page + 1);
        Action::Miss { file: file("/a").name.id(), pages, is_traced, context: Default::default() }
    };
    machine.read(pid, &[("/a", 0..1)]);
    for action in [miss(10, true), miss(20, true), miss(30, false), Action::Exit] {
        machine.event(pid, action);
    }
    assert_eq!(machine.launch("/app", &[]), ["/a 0..1", "/a 20..21", "/a 30..31"]);
}

#[test]
fn a_huge_page_that_seems_unused_is_kept_for_one_launch_and_only_then_dropped() {
    let mut machine = Machine::new();
    (0..2).for_each(|_| _ = machine.launch("/app", &[("/a", 0..1024)]));
    machine.launch("/app", &[("/a", 0..513)]);
    let (pid, started) = machine.start(Pid(1), "/app");
    let item = started.forecast.as_ref().unwrap().get(file("/a").name.id()).unwrap();
    let coarse = item.ranges.iter().filter(|it| it.evidence == super::Evidence::Coarse);
    assert_eq!(coarse.map(|it| it.pages).collect::<Vec<_>>(), [PageRange::new(513, 1024)]);
    machine.read(pid, &[("/a", 0..513)]);
    machine.event(pid, Action::Exit);
    assert_eq!(machine.launch("/app", &[]), ["/a 0..513"]);
}
