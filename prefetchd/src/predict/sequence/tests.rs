//! The papers' worked examples, and what must hold of every model.

use clap::ValueEnum;
use proptest::prelude::*;

use super::*;
use crate::config::Config;
use crate::predict::Predictor;
use crate::types::{
    Action, Bytes, Event, File, FileId, FileName, FileStamp, Invocation, Pid, Probability,
    ProgramId, Timestamp, Uid,
};

pub fn file(name: char) -> FileId {
    FileId(name.into())
}

pub fn letter(file: FileId) -> char {
    char::from(file.0 as u8)
}

fn open(pid: u32, program: char, name: char) -> Access {
    Access {
        pid: Pid(pid),
        user: Uid::ROOT,
        program: ProgramId(file(program)),
        invocation: Invocation::default(),
        file: file(name),
        is_exec: false,
    }
}

/// One process opens a file for each letter, and exits.
pub fn run(model: &mut dyn Model, pid: u32, program: char, files: &str) {
    files.chars().for_each(|name| model.observe(&open(pid, program, name)));
    model.exit(Pid(pid));
}

fn model(settings: &str) -> Box<dyn Model> {
    build(&toml::from_str(settings).unwrap())
}

fn every_model() -> impl Iterator<Item = Box<dyn Model>> {
    ModelKind::value_variants().iter().map(|kind| model(&format!("kind = '{kind}'")))
}

fn step(model: &mut dyn Model, access: &Access) -> Vec<Prediction> {
    let mut predictions = Vec::new();
    model.observe(access);
    model.predict(access, 16, &mut predictions);
    predictions
}

fn likely(predictions: &[Prediction], floor: f32) -> String {
    predictions.iter().filter(|p| p.chance.get() >= floor).map(|p| letter(p.file)).collect()
}

/// What is predicted when a new process of `program` opens `name`.
fn after(model: &mut dyn Model, program: char, name: char) -> String {
    let predictions = step(model, &open(999, program, name));
    model.exit(Pid(999));
    likely(&predictions, 0.0)
}

#[test]
fn pbs_holds_yehs_table_1() {
    let pbs = &mut *model("kind = 'pbs'");
    for (program, files) in [('1', "AB"), ('2', "AC"), ('3', "DEH"), ('3', "DFEG")] {
        run(pbs, 1, program, files);
    }
    let rows = "1A 2A 1B 2C 3D 3E 3F 3G 3H".split(' ').map(str::as_bytes);
    let table: Vec<_> = rows.map(|row| after(pbs, row[0].into(), row[1].into())).collect();
    assert_eq!(table, ["B", "C", "", "", "FE", "GH", "E", "", ""]);
}

#[test]
fn pls_holds_yehs_table_2() {
    let pls = &mut *model("kind = 'pls'");
    for (program, files) in [('1', "AZ"), ('1', "AB"), ('2', "AC")] {
        run(pls, 1, program, files);
    }
    let rows = [('1', 'A'), ('2', 'A'), ('3', 'A'), ('1', 'B'), ('2', 'C')];
    assert_eq!(rows.map(|(program, name)| after(pls, program, name)), ["B", "C", "", "", ""]);
}

#[test]
fn of_yehs_twenty_interleavings_none_confuses_a_program_based_model() {
    let learned_rightly = |kind: &str, turns: u8| {
        let model = &mut *model(&format!("kind = '{kind}'"));
        let mut programs = [('1', "ABC".chars()), ('2', "XYZ".chars())];
        for turn in (0..6).map(|bit| turns >> bit & 1) {
            let (program, files) = &mut programs[usize::from(turn)];
            model.observe(&open(turn.into(), *program, files.next().unwrap()));
        }
        [('1', 'A', 'B'), ('1', 'B', 'C'), ('2', 'X', 'Y'), ('2', 'Y', 'Z')].iter().all(
            |&(program, name, next)| {
                // Asking teaches, so each question goes to a copy.
                let mut copy = self::model(&format!("kind = '{kind}'"));
                copy.restore(&model.save()).unwrap();
                after(&mut *copy, program, name).starts_with(next)
            },
        )
    };
    let score =
        |kind| (0..64u8).filter(|&t| t.count_ones() == 3 && learned_rightly(kind, t)).count();
    assert_eq!(["ls", "pls", "pbs", "auto"].map(score), [2, 20, 20, 20]);
}

#[test]
fn pls_limits_programs_and_can_keep_users_apart() {
    let pls = &mut *model("kind = 'pls'\npls = { programs_per_file = 2, per_user = true }");
    for (program, files) in [('1', "AB"), ('2', "AC"), ('1', "AB"), ('3', "AD")] {
        run(pls, 1, program, files);
    }
    assert_eq!(['1', '2', '3'].map(|program| after(pls, program, 'A')), ["B", "", "D"]);
    assert_eq!(step(pls, &Access { user: Uid(7), ..open(2, '1', 'A') }), []);
}

#[test]
fn ppm_divides_by_the_context_count_less_one() {
    let ppm = &mut *model("kind = 'ppm'\nppm.threshold = 0.4");
    run(ppm, 1, '1', "CACBCAABC");
    // CA has been followed by A and C; A by A, B and C, each below the threshold.
    let half = |name| Prediction { file: file(name), chance: Probability::new(0.5) };
    assert_eq!(step(ppm, &open(1, '1', 'A')), [half('A'), half('C')]);
}

#[test]
fn the_graph_shares_a_files_chance_among_its_lookahead() {
    let predicted = |settings: &str| {
        let graph = &mut *model(&format!("kind = 'graph'\n[graph]\n{settings}"));
        run(graph, 1, '1', "ABCxABDxAECx");
        after(graph, '1', 'A')
    };
    assert_eq!(predicted(""), "B");
    assert_eq!(predicted("min_chance = 0.7"), "");
    assert_eq!(predicted("lookahead = 2\nmin_chance = 0.3"), "BC");
}

#[test]
fn groups_follow_their_list_policy_and_chain_when_large() {
    let group = |settings: &str, files: &str| {
        let groups = &mut *model(&format!("kind = 'group'\n[group]\n{settings}"));
        run(groups, 1, '1', files);
        after(groups, '1', 'A')
    };
    let by = |policy| group(&format!("size = 3\npolicy = '{policy}'"), "ASABACACABADABAE");
    assert_eq!(["lru", "lfu", "stability", "static"].map(by), ["EB", "BC", "CE", "SB"]);
    assert_eq!(group("", "AZABCDEFG"), "BCDE");
    assert_eq!(group("", "AZABC"), "BCZ");
}

#[test]
fn auto_looks_far_ahead_with_falling_chances_after_one_sighting() {
    let auto = &mut *model("");
    run(auto, 1, '1', "ABCDEFG");
    let chain = step(auto, &open(2, '1', 'A'));
    assert_eq!(likely(&chain, 0.3), "BCDEFG");
    assert!(chain.windows(2).all(|pair| pair[0].chance > pair[1].chance));
}

#[test]
fn auto_keeps_two_scripts_apart() {
    let auto = &mut *model("");
    for round in 0..6 {
        for (subject, files, others) in [(1, "LMaSbT", "xyz"), (2, "LMxSyTz", "ab")] {
            let invocation = Invocation { subject, ..Invocation::default() };
            let mut predicted = String::new();
            for name in files.chars() {
                predicted +=
                    &likely(&step(auto, &Access { invocation, ..open(1, '1', name) }), 0.3);
            }
            auto.exit(Pid(1));
            assert!(!predicted.contains(|name| others.contains(name)), "{round}: {predicted}");
            assert!(round == 0 || files[1..].chars().all(|name| predicted.contains(name)));
        }
    }
}

#[test]
fn auto_expects_a_parents_next_child() {
    let auto = &mut *model("");
    let mut compile = || {
        auto.observe(&Access { is_exec: true, ..open(1, 'g', 'g') });
        ['c', 'a'].map(|child| {
            auto.fork(Pid(1), Pid(2));
            let predicted = step(auto, &Access { is_exec: true, ..open(2, child, child) });
            auto.exit(Pid(2));
            likely(&predicted, 0.3)
        })
    };
    compile();
    assert!(compile()[0].starts_with('a'));
}

#[test]
fn every_model_drops_an_old_habit() {
    for mut model in every_model().filter(|model| !model.save().starts_with(b"\x04none")) {
        (0..20_000).for_each(|_| run(&mut *model, 1, '1', "AB"));
        (0..9_000).for_each(|_| run(&mut *model, 1, '1', "AC"));
        assert!(likely(&step(&mut *model, &open(2, '1', 'A')), 0.5).starts_with('C'));
    }
}

#[test]
fn in_the_predictor_every_model_stays_within_the_memory_limit_and_goes_on_learning() {
    for &kind in ModelKind::value_variants().iter().filter(|&&kind| kind != ModelKind::None) {
        let mut config = Config::default();
        (config.model.kind, config.learn.max_memory) = (kind, Bytes::kib(128));
        let mut predictor = Predictor::new(&config);
        let (time, pid) = (Timestamp::default(), Pid(1));
        let name = |number: u32| FileName::host(format!("/{number}").as_bytes());
        let event = |action| Event { time, pid, user: Uid::ROOT, action };
        predictor.observe(&event(Action::Found { executable: name(u32::MAX) }));
        // Ever new files, with one that they all follow, and then a habit.
        let flood = (3..6000).flat_map(|number| [0, number]);
        for number in flood.chain([1, 2, 1, 2, 1, 2, 1]) {
            let file = File { name: name(number), size: Bytes(1), stamp: FileStamp(0) };
            predictor.observe(&event(Action::Open(file)));
            predictor.advance(time);
            assert!(predictor.learned().size() <= config.learn.max_memory, "{kind}");
        }
        assert_eq!(predictor.guess_files(pid, 8)[0].file, name(2).id(), "{kind}");
    }
}

#[test]
fn parameters_out_of_range_are_refused() {
    for bad in ["ppm.order = 9", "pcm.partition_nodes = 1", "graph.min_chance = 2.0", "group.g = 2"]
    {
        assert!(toml::from_str::<ModelConfig>(bad).is_err(), "{bad}");
    }
}

fn accesses() -> impl Strategy<Value = Vec<Access>> {
    let access = (0..3u32, prop::char::range('A', 'L'), prop::bool::weighted(0.1));
    let access = access.prop_map(|(pid, name, is_exec)| Access {
        is_exec,
        ..open(pid, char::from(b'A' + pid as u8), name)
    });
    prop::collection::vec(access, 0..80)
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn what_is_forgotten_is_never_predicted_and_takes_no_room(stream in accesses()) {
        for mut model in every_model() {
            stream.iter().for_each(|access| model.observe(access));
            model.retain(&|id| id != file('E'));
            for access in stream.iter().filter(|access| access.file != file('E')) {
                prop_assert!(!likely(&step(&mut *model, access), 0.0).contains('E'));
            }
            model.retain(&|_| false);
            prop_assert_eq!(model.size_bytes(), 0);
        }
    }

    #[test]
    fn a_restored_model_predicts_the_same(stream in accesses()) {
        for (mut model, mut copy) in every_model().zip(every_model()) {
            stream.iter().for_each(|access| model.observe(access));
            // Forgetting the latest file ends the contexts, which are not saved.
            (0..3).for_each(|pid| model.observe(&open(pid, 'z', 'z')));
            model.retain(&|id| id != file('z'));
            copy.restore(&model.save()).unwrap();
            for access in &stream {
                prop_assert_eq!(step(&mut *model, access), step(&mut *copy, access));
            }
        }
    }

    #[test]
    fn a_damaged_save_is_refused_or_harmless(stream in accesses(), at: prop::sample::Index, byte: u8) {
        for mut model in every_model() {
            stream.iter().for_each(|access| model.observe(access));
            let mut saved = model.save();
            prop_assert!(model.restore(&saved[..at.index(saved.len())]).is_err());
            *at.get_mut(&mut saved) = byte;
            let _ = model.restore(&saved);
            stream.iter().for_each(|access| drop(step(&mut *model, access)));
        }
    }
}
