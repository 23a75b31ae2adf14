//! The results that earlier runs of `launch` have saved.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;

use super::cache::Cache;
use super::disk::DiskKind;
use super::programs::Program;
use super::report::median;
use super::rig::name_of;
use super::sections::Strategy;

#[derive(Deserialize)]
struct Results {
    trial: bool,
    /// A digest of the binary.
    daemon: Option<String>,
    samples: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    fs: String,
    disk: String,
    program: String,
    strategy: String,
    seconds: Vec<f64>,
}

/// Median seconds on ext4, by disk, program and strategy. Later results win.
pub struct Medians(BTreeMap<[String; 3], f64>);

impl Medians {
    fn of(results: impl IntoIterator<Item = Results>) -> Self {
        let cases = results.into_iter().flat_map(|it| it.samples).filter(|case| case.fs == "ext4");
        Self(cases.map(|it| ([it.disk, it.program, it.strategy], median(&it.seconds))).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn seconds(&self, disk: DiskKind, program: Program, strategy: Strategy) -> Option<f64> {
        self.0.get(&[name_of(disk), name_of(program), name_of(strategy)]).copied()
    }
}

pub fn launches_in(files: &[PathBuf]) -> Result<Medians> {
    files.iter().map(|file| load(file)).collect::<Result<Vec<_>>>().map(Medians::of)
}

pub fn all_launches(cache: &Cache) -> Result<Medians> {
    without_trials(cache).map(Medians::of)
}

pub fn launches_by(cache: &Cache, daemon_digest: &str) -> Result<Medians> {
    let all = without_trials(cache)?.into_iter();
    Ok(Medians::of(all.filter(|it| it.daemon.as_deref() == Some(daemon_digest))))
}

fn without_trials(cache: &Cache) -> Result<Vec<Results>> {
    let saved = fs::read_dir(cache.directory("results")?)?.flatten();
    let launches = saved.filter(|it| it.file_name().as_encoded_bytes().starts_with(b"launch-"));
    let mut files: Vec<_> = launches.map(|entry| entry.path()).collect();
    files.sort();
    let mut all = files.iter().map(|file| load(file)).collect::<Result<Vec<_>>>()?;
    all.retain(|results| !results.trial);
    Ok(all)
}

fn load(file: &Path) -> Result<Results> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(file)?)?);
    read().with_context(|| file.display().to_string())
}
