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

#[test]
fn the_suggestion_is_the_best_of_a_sweep_and_a_valid_configuration() {
    let directory = directory();
    let sweep =
        "simulate trace --model none,pcm --cache-files 4 --order 0,1 --threshold 0.2 --suggest";
    let suggestion = String::from_utf8(prefetchd(&directory, sweep).stdout).unwrap();
    fs::write(directory.path().join("best.toml"), &suggestion).unwrap();
    assert!(suggestion.starts_with("[model]\nkind = \"pcm\"\n"), "{suggestion}");
    let parameters = &results(&directory, "--model pcm --config best.toml")[0]["parameters"];
    assert_eq!(parameters, &json!({"order": 1, "threshold": 0.2, "partition_nodes": 16}));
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
    ] {
        let output = prefetchd(&directory, &format!("simulate {arguments}"));
        assert!(!output.status.success() && complaint(&output).contains(message), "{output:?}");
    }
}
