//! `prefetchd simulate`, as an operator uses it.

use std::fs;
use std::process::{Command, Output};

use serde_json::{Value, json};
use tempfile::TempDir;

const HOSTILE_NAME: &str = "/<script>alert(1)</script>";

/// A directory with `trace`, in which a program opens the same six files twenty times over.
fn directory() -> TempDir {
    let line = |step: usize| {
        let path = [HOSTILE_NAME, "/b", "/c", "/d", "/e", "/f"][step % 6];
        let time = step as f64 / 100.0;
        json!({"time": time, "pid": 7, "op": "open", "program": "/p", "path": path, "size": 1024})
    };
    let directory = TempDir::new().unwrap();
    let trace: String = (0..120).map(|step| format!("{}\n", line(step))).collect();
    fs::write(directory.path().join("trace"), trace).unwrap();
    directory
}

fn prefetchd(directory: &TempDir, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_prefetchd"));
    command.current_dir(directory).args(arguments.split(' ')).output().unwrap()
}

fn results(directory: &TempDir, options: &str) -> Vec<Value> {
    let output = prefetchd(directory, &format!("simulate trace --json {options}"));
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((&report["events"], &report["bound"]), (&json!(120), &json!(0.95)));
    report["results"].as_array().unwrap().clone()
}

fn printed(directory: &TempDir, options: &str) -> String {
    let output = prefetchd(directory, &format!("simulate trace {options}"));
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn complaint(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into()
}

#[test]
fn every_model_runs_at_every_size() {
    let results = results(&directory(), "--cache-files 4 --cache-size 6KiB");
    assert_eq!(results.len(), 9 * 2);
    for pair in results.chunks(2) {
        assert_eq!((&pair[0]["cache_files"], &pair[1]["cache_bytes"]), (&json!(4), &json!(6144)));
        // A loop one size too large defeats a plain LRU, and no model.
        let hit_ratio = pair[0]["hit_ratio"].as_f64().unwrap();
        assert!(
            if pair[0]["model"] == "none" { hit_ratio == 0.0 } else { hit_ratio > 0.4 },
            "{pair:?}"
        );
        assert_eq!(pair[1]["hit_ratio"], 0.95);
        assert!(pair[0]["model_seconds"].is_number());
    }
}

#[test]
fn prefetching_shortens_stalls() {
    let results = results(&directory(), "--model none,auto --cache-files 4 --timed --disk hdd");
    let [none, auto] = [0, 1].map(|index| results[index]["stalled_seconds"].as_f64().unwrap());
    assert!((none - 120.0 * (0.008 + 1024.0 / 150e6)).abs() < 1e-5, "{none}");
    assert!(auto < none / 10.0, "{auto}");
}

/// What `--suggest` prints, which the daemon must accept as its configuration.
fn suggestion(directory: &TempDir, options: &str) -> toml::Table {
    let text = printed(directory, &format!("{options} --suggest --html page"));
    fs::write(directory.path().join("suggested.toml"), &text).unwrap();
    printed(directory, "--model none --config suggested.toml");
    let page = fs::read_to_string(directory.path().join("page")).unwrap();
    assert!(page.replace("&#34;", "\"").contains(&format!("<pre>{text}</pre>")), "{page}");
    text.parse().unwrap()
}

#[test]
fn no_model_is_suggested_that_turns_launch_profiles_off() {
    let directory = directory();
    fs::write(directory.path().join("pcm.toml"), "model.kind = 'pcm'").unwrap();
    for options in [
        "--model none,pcm --cache-files 4 --order 0,1",
        "--model pcm --cache-files 4 --config pcm.toml",
        "--cache-files 4 --timed --disk hdd",
    ] {
        assert_eq!(suggestion(&directory, options), toml::toml! { model.kind = "auto" });
    }
    let shown = results(&directory, "--model pcm --cache-files 4 --suggest");
    assert_eq!(shown.iter().map(|it| &it["model"]).collect::<Vec<_>>(), ["pcm"]);
}

#[test]
fn a_threshold_is_suggested_only_where_prefetches_cost_time() {
    let directory = directory();
    fs::write(directory.path().join("timid.toml"), "model.auto.threshold = 1.0").unwrap();
    let options = "--model auto --cache-files 4 --config timid.toml --threshold 0.25,1";
    let tried = results(&directory, options);
    assert!(tried[0]["hit_ratio"].as_f64() > tried[1]["hit_ratio"].as_f64());
    assert_eq!(suggestion(&directory, options), toml::toml! { model.kind = "auto" });
    let timed = suggestion(&directory, &format!("{options} --timed"));
    assert_eq!(timed["model"]["auto"]["threshold"].as_float(), Some(0.25));
}

#[test]
fn the_page_stands_alone_and_keeps_names_as_text() {
    let directory = directory();
    results(&directory, "--model graph --lookahead 1,2 --html page");
    let page = fs::read_to_string(directory.path().join("page")).unwrap();
    assert!(page.contains("&#60;script&#62;alert(1)") && page.contains("by lookahead"));
    assert!(["<script", "src=", "href=", "NaN"].iter().all(|markup| !page.contains(markup)));
}

#[test]
fn a_cut_line_is_a_warning_at_the_end_and_an_error_elsewhere() {
    let directory = directory();
    let path = directory.path().join("trace");
    let whole = fs::read_to_string(&path).unwrap();
    for (trace, code, message) in [
        (format!("{whole}{{\"time\":1"), 0, "trace: line 121 is cut short"),
        (format!("{whole}{{\"time\":1\n{whole}"), 1, "trace: line 121: "),
        (String::new(), 1, "holds no events"),
    ] {
        fs::write(&path, trace).unwrap();
        let output = prefetchd(&directory, "simulate trace --model ls");
        assert_eq!(output.status.code(), Some(code));
        assert!(complaint(&output).contains(message), "{output:?}");
    }
}

#[test]
fn mistakes_are_explained() {
    let directory = directory();
    for (arguments, message) in [
        ("missing", "missing: No such file"),
        ("trace --order 99", "--order: 99 is out of range"),
        ("trace --model ls --lookahead 2", "applies to none"),
        ("trace --cache-size 12", "is no size"),
        ("trace --html ./trace", "names the trace itself"),
        ("trace --disk hdd", "--pages|--timed"),
        ("trace --timed --disk lazy", "with --pages"),
        ("trace --pages --bandwidth 1B", "--bandwidth is out of range"),
        ("trace --pages --latency 1h", "--latency is out of range"),
        ("trace --pages --model ls", "cannot be used with"),
        ("trace --set prefetch.threads=2", "--pages"),
        ("trace --pages --set prefetch.threads", "write it like"),
        ("trace --pages --set prefetch.threads=", "at least one value"),
        ("trace --pages --set prefetch.threads=2,99", "prefetch.threads: 99 is out of range"),
        ("trace --pages --set learn.window=30", "is no duration"),
        ("trace --pages --set prefetch.thread=2", "the nearest is prefetch.threads"),
        ("trace --pages --set half_life=1d", "the nearest is anticipate.half_life"),
        ("trace --pages --set model.kind=pcm", "no such key"),
    ] {
        let output = prefetchd(&directory, &format!("simulate {arguments}"));
        assert!(!output.status.success() && complaint(&output).contains(message), "{output:?}");
    }
}

/// Three launches, 20 s apart, of a program that computes for 10 ms after each of 40 files.
fn launches(has_page_records: bool) -> TempDir {
    let mut trace = String::new();
    for pid in 0..3 {
        for step in 0..=40 {
            let time = f64::from(pid) * 20.0 + f64::from(step) / 100.0;
            let (op, path) = match step {
                0 => ("exec", HOSTILE_NAME.to_owned()),
                _ => ("open", format!("/lib/{}/part", step * 7 % 41)),
            };
            let mut line = json!({"time": time, "pid": pid + 1, "op": op, "program": HOSTILE_NAME, "path": path});
            let mut then = Vec::new();
            let sequel = |op| json!({"time": time, "pid": pid + 1, "uid": 0, "op": op});
            if has_page_records {
                line["size"] = json!(1 << 20);
                let mut touch = sequel("touch");
                let file = twox_hash::XxHash3_64::oneshot(path.as_bytes());
                touch["file"] = json!(format!("{file:016x}"));
                touch["pages"] = json!([0, 64]);
                then.push(touch);
            }
            then.extend((step == 40).then(|| sequel("exit")));
            line["then"] = json!(then);
            trace += &format!("{line}\n");
        }
    }
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("trace"), trace).unwrap();
    directory
}

fn predictions(directory: &TempDir, options: &str) -> Value {
    serde_json::from_str(&printed(directory, &format!("--pages --json {options}"))).unwrap()
}

#[test]
fn on_every_disk_the_first_launch_is_cold_and_teaches_the_later_ones() {
    for has_page_records in [true, false] {
        let directory = launches(has_page_records);
        for disk in ["hdd", "cloud", "ssd", "lazy"] {
            let predictions = predictions(&directory, &format!("--disk {disk}"));
            let launches = predictions["results"][0]["launches"].as_array().unwrap();
            let [first, _, last] = &launches[..] else { panic!("{launches:?}") };
            assert_eq!(last["program"], HOSTILE_NAME);
            assert_eq!(last["recorded_seconds"], 0.4);
            assert_eq!(first["prefetched"], first["cold"]);
            assert_eq!(last["cold"], first["cold"]);

            let figure = |case: &str, field: &str| last[case][field].as_f64().unwrap();
            assert!(
                figure("prefetched", "wait_seconds") < figure("cold", "wait_seconds") * 0.75,
                "{last}"
            );
            for case in ["cold", "prefetched"] {
                assert!(
                    (figure(case, "seconds") - figure(case, "wait_seconds") - 0.4).abs() < 1e-6
                );
                let used = 41.0 * if has_page_records { 64.0 * 4096.0 } else { 4096.0 };
                assert!((used..used * 2.0 + 1e6).contains(&figure(case, "read_bytes")), "{last}");
            }
        }
    }
}

#[test]
fn every_combination_of_settings_is_tried_and_shown() {
    let directory = launches(true);
    let options =
        "--set prefetch.min_chance=0.3,100% --set prefetch.threads=1 --set prefetch.threads=8";
    let predictions = predictions(&directory, &format!("{options} --html page"));
    let results = predictions["results"].as_array().unwrap();
    assert_eq!(results.len(), 4);
    assert_eq!(
        results[1]["settings"],
        json!({"prefetch.min_chance": "30%", "prefetch.threads": 8})
    );
    assert_eq!(results[1]["launches"], predictions["baseline"]["launches"]);
    assert_eq!(results[3]["prefetched"], results[3]["cold"]);

    let table = printed(&directory, &format!("--pages {options}"));
    let page = fs::read_to_string(directory.path().join("page")).unwrap();
    let wait = results[0]["launches"][2]["prefetched"]["wait_seconds"].as_f64().unwrap();
    for text in [&table, &page] {
        assert!(text.contains("prefetch.min_chance=100% prefetch.threads=1"), "{text}");
        assert!(text.contains(&format!("{wait:.3} s")), "{text}");
    }
    assert!(["<script", "src=", "href=", "NaN"].iter().all(|markup| !page.contains(markup)));
}

#[test]
fn settings_are_suggested_only_if_they_beat_the_baseline() {
    let directory = launches(true);
    let worse = "--pages --set prefetch.min_chance=100% --set prefetch.max_per_launch=1MiB,2MiB";
    assert_eq!(suggestion(&directory, worse), toml::Table::new());
    assert_eq!(
        suggestion(&directory, "--pages --set anticipate.enabled=false"),
        toml::Table::new()
    );

    fs::write(directory.path().join("timid.toml"), "prefetch.min_chance = '100%'").unwrap();
    let better = "--pages --config timid.toml --set prefetch.min_chance=30%,100% \
                  --set learn.max_files=50000,120000";
    assert_eq!(suggestion(&directory, better), toml::toml! { prefetch.min_chance = "30%" });
}

#[test]
fn a_guard_is_never_suggested_but_at_its_default() {
    let directory = launches(true);
    fs::write(directory.path().join("timid.toml"), "memory.reserve = '100%'").unwrap();
    let options = "--pages --config timid.toml --set memory.reserve=0%";
    assert_eq!(suggestion(&directory, options), toml::Table::new());
    assert!(printed(&directory, &format!("{options} --suggest")).contains("=0% waited less"));
    let with_default = suggestion(&directory, &format!("{options},5%"));
    assert_eq!(with_default, toml::toml! { memory.reserve = "5%" });
}

#[test]
fn a_key_that_makes_no_difference_is_pointed_out() {
    let options = "--pages --set anticipate.budget=1% --set prefetch.min_chance=30%,100%";
    let warnings = complaint(&prefetchd(&launches(true), &format!("simulate trace {options}")));
    assert!(warnings.contains("anticipate.budget made no difference: try --cache evicted"));
    assert!(!warnings.contains("min_chance"), "{warnings}");
}

#[test]
fn a_trace_without_launches_still_has_totals() {
    let predictions = predictions(&directory(), "--html page");
    assert_eq!(predictions["results"][0]["launches"], json!([]));
    assert!(predictions["results"][0]["cold"]["wait_seconds"].as_f64().unwrap() > 0.006);
}
