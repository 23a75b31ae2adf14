//! The runs of a trial, in their order.

use std::path::Path;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use super::exact;
use super::pause::DaemonPause;
use super::report::{Report, Sample};
use super::rig::Rig;
use super::stopwatch::Subject;
use crate::state::Document;

/// One as the cache stands, to find the files, and one cold, to see their pages one by one.
const LEARNING_RUNS: u16 = 2;

pub struct Trial {
    pub subject: Subject,
    pub rounds: u16,
    pub is_exact: bool,
}

impl Trial {
    /// Returns the times, and what was learned. `socket` is where a daemon may be listening.
    pub fn run(self, socket: &Path) -> Result<(Report, Document)> {
        let Self { subject, rounds, is_exact } = self;
        let mut rig = Rig::new(subject)?;
        // After the rig, so that its thread has the same signals blocked.
        let _pause = DaemonPause::begin(socket)?;
        let exact_runs = if is_exact { rounds + exact::RUNS } else { 0 };
        let runs = LEARNING_RUNS + exact_runs + 3 * rounds;
        tracing::warn!(
            "the command will be run {runs} times; press Ctrl-C now if it changes anything"
        );
        let progress = ProgressBar::new(runs.into())
            .with_style(ProgressStyle::with_template("{bar:30} {pos}/{len} {msg}")?);
        let step = |rig: &mut Rig, name: &'static str, prefetches| -> Result<Sample> {
            progress.set_message(name);
            if progress.is_hidden() {
                tracing::info!("run {} of {runs}: {name}", progress.position() + 1);
            }
            let sample = rig.launch(prefetches);
            progress.inc(1);
            sample
        };

        for _ in 0..LEARNING_RUNS {
            // The second time, this finds a check that the command's leavings satisfy.
            rig.require_unready()?;
            rig.evict()?;
            step(&mut rig, "learning", false)?;
        }
        let (mut inexact, inexact_profiles) = (Vec::new(), is_exact.then(|| rig.profiles()));
        if is_exact {
            exact::learn(&mut rig, |rig| step(rig, "without read-ahead", false).map(drop))?;
        }
        let (mut cold, mut prefetched, mut warm) = (Vec::new(), Vec::new(), Vec::new());
        let mut eviction = Default::default();
        for _ in 0..rounds {
            rig.evict()?;
            cold.push(step(&mut rig, "cold", false)?);
            if let Some(inexact_profiles) = &inexact_profiles {
                // In turn with the exact one, since a machine's speed drifts.
                let exact_profiles = rig.profiles();
                rig.replace_profiles(inexact_profiles.clone());
                rig.evict()?;
                inexact.push(step(&mut rig, "prefetched, not exact", true)?);
                rig.replace_profiles(exact_profiles);
            }
            eviction = rig.evict()?;
            prefetched.push(step(&mut rig, "prefetched", true)?);
            warm.push(step(&mut rig, "warm", false)?);
        }
        progress.finish_and_clear();

        let report = Report::new(&cold, &prefetched, &warm, eviction).beside_inexact(&inexact);
        if let Some(profiles) = inexact_profiles.filter(|_| !report.is_exact) {
            rig.replace_profiles(profiles);
        }
        Ok((report, rig.export()))
    }
}
