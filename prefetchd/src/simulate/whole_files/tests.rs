use std::time::Duration;

use proptest::prelude::*;
use twox_hash::XxHash3_64;

use super::comparison::Score;
use super::plain_lru::PlainLru;
use super::replay::{Files, Replay};
use super::{Capacity, ServiceTimes, Simulation, Timing};
use crate::config::Config;
use crate::predict::sequence::Prediction;
use crate::types::{
    Action, Bytes, Event, File, FileName, FileStamp, Pid, Probability, Timestamp, Uid,
};

fn config(model: &str) -> Config {
    Config { model: toml::from_str(model).unwrap(), ..Config::default() }
}

fn file(name: impl ToString, size: u64) -> File {
    File {
        name: FileName::host(name.to_string().as_bytes()),
        size: Bytes(size),
        stamp: FileStamp(0),
    }
}

/// One process opens a file of 1000 bytes for each letter, a millisecond apart.
fn replay(mut simulation: Simulation, files: &str) -> Score {
    let found = Action::Found { executable: FileName::host(b"/program") };
    let opens = files.chars().map(|name| Action::Open(file(name, 1000)));
    for (step, action) in (0..).zip([found].into_iter().chain(opens)) {
        let time = Timestamp { nanos: step * 1_000_000 };
        simulation.feed(Event { time, pid: Pid(1), user: Uid::ROOT, action });
    }
    simulation.finish().unwrap().results.remove(0)
}

fn instant(model: &str, cache: Capacity, files: &str) -> Score {
    replay(Simulation::new(&[config(model)], &[cache], None, None), files)
}

#[test]
fn every_figure_of_a_small_run() {
    // The second A brings B, which is right; B brings C, which is wrong.
    let score = instant("kind = 'ls'", Capacity::Files(2), "ABCABD");
    let counts = score.counts;
    let marks =
        [counts.correct_predictions, counts.incorrect_predictions, counts.absent_predictions];
    assert_eq!(marks, [1, 1, 4]);
    assert_eq!([counts.demand_fetches, counts.prefetches, counts.used_prefetches], [5, 2, 1]);
    assert_eq!(counts.wasted_bytes, Bytes(1000));
    assert_eq!([score.hit_ratio, score.additive_accuracy], [1.0 / 6.0; 2]);
    assert_eq!(score.group_utilisation, 6.0 / 7.0);
    assert_eq!(score.matching_lru, Some(Capacity::Files(3)));
}

#[test]
fn rescue_keeps_a_predicted_file_that_is_already_cached() {
    let misses = |rescue: bool| {
        let model = format!("kind = 'graph'\ngraph.rescue = {rescue}");
        instant(&model, Capacity::Files(3), "ABxAyB").counts.demand_fetches
    };
    assert_eq!([misses(true), misses(false)], [4, 5]);
}

#[test]
fn a_group_comes_with_a_miss_and_leaves_first() {
    let hits = |files| {
        let counts = instant("kind = 'group'\ngroup.size = 3", Capacity::Files(4), files).counts;
        counts.events - counts.demand_fetches
    };
    assert_eq!(hits("ABwxyzAB"), 1);
    assert_eq!(hits("ABwxyzAnB"), 0);
}

#[test]
fn a_client_cache_hides_its_hits() {
    let (cache, client) = ([Capacity::Files(2)], Some(Capacity::Files(2)));
    let score = replay(Simulation::new(&[config("kind = 'none'")], &cache, client, None), "ABABCA");
    assert_eq!((score.counts.events, score.hit_ratio), (4, 0.0));
}

#[test]
fn a_prefetch_can_be_late() {
    let (per_request, latency) = (Duration::ZERO, Duration::from_millis(2));
    let service = ServiceTimes { bytes_per_second: Bytes(1_000_000), per_request, latency };
    let timing = Some(Timing { service, is_open_loop: false });
    let simulation = Simulation::new(&[config("kind = 'ls'")], &[Capacity::Files(2)], None, timing);
    // Four misses of 3 ms, and B, which was asked for 1 ms ahead.
    let stalls = replay(simulation, "ABCAB").stalls.unwrap();
    assert_eq!((stalls.stalled_seconds, stalls.late_prefetches), (0.014, 1));
}

/// Seconds stalled in Tuah's setting, model A: Poisson requests keep the disk half busy, and for
/// 0.4 of them an item is offered that is later used with chance `real`.
fn stalled_under_load(real: f64, claimed: f32) -> f64 {
    let uniform = |step: u64, stream| {
        (XxHash3_64::oneshot_with_seed(stream, &step.to_le_bytes()) >> 11) as f64
            / (1u64 << 53) as f64
    };
    let item = |step: u64| file(step, (-500.0 * uniform(step, 0).ln()) as u64);
    let zero = Duration::ZERO;
    let service = ServiceTimes { bytes_per_second: Bytes(1000), per_request: zero, latency: zero };
    let mut config = config("kind = 'none'");
    (config.prefetch.min_chance, config.prefetch.count_evictions) = (Probability::NEVER, false);
    let mut replay =
        Replay::new(&config, Capacity::Files(1000), Some(Timing { service, is_open_loop: true }));
    let mut time = Timestamp::default();
    for step in 0..20_000 {
        time = time + Duration::from_secs_f64(-uniform(step, 1).ln());
        let wanted = item(step);
        replay.demand(time, wanted.name.id(), wanted.size);
        if step > 1000 && uniform(step, 2) < 0.4 {
            let offered = item(if uniform(step, 3) < real { step + 100 } else { step + 1_000_000 });
            let guess = Prediction { file: offered.name.id(), chance: Probability::new(claimed) };
            replay.prefetch(&[guess], wanted.size, &Files::from_iter([(guess.file, offered)]));
        }
    }
    replay.finish(&PlainLru::default(), &Files::default()).stalls.unwrap().stalled_seconds
}

#[test]
fn tuahs_gain_changes_sign_at_the_threshold_and_plan_takes_the_right_side() {
    let without = stalled_under_load(0.0, 0.0);
    for chance in [0.1, 0.3, 0.7, 0.9] {
        let is_above = chance > 0.5;
        let gain_if_forced = without - stalled_under_load(chance, 1.0);
        assert_eq!(gain_if_forced > 0.0, is_above, "G = {gain_if_forced} at {chance}");
        let gain_as_planned = without - stalled_under_load(chance, chance as f32);
        assert_eq!(gain_as_planned, if is_above { gain_if_forced } else { 0.0 });
    }
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn the_matching_lru_is_the_smallest_that_does_as_well(files in "[A-J]{1,120}", size in 1..8u64) {
        let score = instant("kind = 'ls'", Capacity::Files(size), &files);
        let plain = |size| instant("kind = 'none'", Capacity::Files(size), &files).hit_ratio;
        let matching = score.matching_lru.unwrap().amount();
        prop_assert!(plain(matching) >= score.hit_ratio);
        prop_assert!(matching == 0 || plain(matching - 1) < score.hit_ratio);
    }

    #[test]
    fn equal_files_give_the_same_hits_by_count_and_by_size(files in "[A-J]{1,60}", size in 1..8u64) {
        for model in ["kind = 'ppm'", "kind = 'group'"] {
            let hits = |cache| instant(model, cache, &files).hit_ratio;
            prop_assert_eq!(hits(Capacity::Files(size)), hits(Capacity::Bytes(size * 1000 + 999)));
        }
    }
}
