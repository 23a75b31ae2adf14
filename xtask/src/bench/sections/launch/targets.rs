//! What a contest's figures are held against.

use anyhow::Result;

use super::Selection;
use super::scores::{BYTES, SECONDS, Scores};
use crate::bench::cache::Filesystem::{self, Btrfs, Ext4};
use crate::bench::disk::DiskKind::{self, Cloud, Hdd, Hdd2560, Lazy, Share, Ssd};
use crate::bench::programs::Program::{Chromium, Git, Python, Snap};
use crate::bench::programs::{FIVE, Program, WINDOWED};
use crate::bench::report::{Report, Target, geometric_mean, median, spread};
use crate::bench::rig::name_of;
use crate::bench::sections::MEGABYTE;
use crate::bench::sections::Strategy::{self, *};

/// The geometric mean of these programs' speed-ups over no daemon, at least.
struct Goal(Filesystem, DiskKind, &'static [Program], Strategy, f64);

const GOALS: [Goal; 17] = [
    Goal(Ext4, Hdd, &FIVE, Prefetchd, 4.5),
    Goal(Ext4, Cloud, &FIVE, Prefetchd, 3.0),
    Goal(Ext4, Ssd, &FIVE, Prefetchd, 1.8),
    Goal(Ext4, Hdd, &FIVE, Exact, 4.8),
    Goal(Ext4, Cloud, &FIVE, Exact, 3.3),
    Goal(Ext4, Cloud, &[Snap], Prefetchd, 2.4),
    Goal(Ext4, Hdd2560, &FIVE, Prefetchd, 2.5),
    Goal(Btrfs, Cloud, &FIVE, Prefetchd, 2.3),
    Goal(Ext4, Cloud, &WINDOWED, Prefetchd, 2.6),
    Goal(Ext4, Lazy, &[Python], Prefetchd, 13.0),
    Goal(Ext4, Lazy, &[Chromium], Prefetchd, 11.0),
    Goal(Ext4, Share, &[Python], Prefetchd, 2.6),
    Goal(Ext4, Hdd, &[Git], Prefetchd, 10.0),
    Goal(Ext4, Cloud, &[Git], Prefetchd, 1.6),
    Goal(Ext4, Hdd, &FIVE, Unseen, 1.3),
    Goal(Ext4, Cloud, &FIVE, Unseen, 1.3),
    Goal(Ext4, Lazy, &FIVE, Unseen, 2.0),
];
/// A goal that lies beyond the floor becomes the floor's time and this much more.
const ABOVE_THE_FLOOR: f64 = 0.15;

pub fn judge(selection: &Selection, scores: &Scores, report: &mut Report) -> Result<()> {
    let mut judge = Judge { selection, scores, report };
    judge.speed_ups()?;
    judge.evicted()?;
    judge.rivals()?;
    judge.bytes()?;
    judge.own_account()
}

struct Judge<'a> {
    selection: &'a Selection,
    scores: &'a Scores,
    report: &'a mut Report,
}

impl Judge<'_> {
    fn speed_ups(&mut self) -> Result<()> {
        let Selection { filesystem, disk, strategies, .. } = self.selection;
        for &strategy in strategies.iter().filter(|it| !matches!(it, None | Evicted | EvictedNone))
        {
            let goals =
                GOALS.iter().filter(|it| (it.0, it.1, it.3) == (*filesystem, *disk, strategy));
            let mut groups: Vec<_> = goals.map(|it| (it.2, Some(it.4))).collect();
            if groups.iter().all(|(programs, _)| *programs != FIVE) && *disk != Share {
                groups.insert(0, (&FIVE, Option::None));
            }
            for (programs, goal) in groups {
                self.speed_up(programs, strategy, goal)?;
            }
        }
        Ok(())
    }

    fn speed_up(&mut self, group: &[Program], strategy: Strategy, goal: Option<f64>) -> Result<()> {
        let figures = |&program: &Program| {
            Some((
                name_of(program),
                (self.scores.speed_up(program, strategy)?, self.scores.speed_up_at_floor(program)?),
            ))
        };
        let (names, (gains, at_floor)): (Vec<_>, (Vec<_>, Vec<_>)) =
            group.iter().filter_map(figures).unzip();
        if names.is_empty() {
            return Ok(());
        }
        let at_floor = geometric_mean(&at_floor);
        let mut note = format!("the floor allows {at_floor:.2}×");
        let target = match goal.filter(|_| names.len() == group.len()) {
            Some(goal) if goal > at_floor => {
                note += &format!(", so {goal}× is beyond it");
                Target::AtLeast(at_floor / (1.0 + ABOVE_THE_FLOOR))
            }
            Some(goal) => Target::AtLeast(goal),
            Option::None => Target::None,
        };
        let programs =
            if names.len() == FIVE.len() { "five programs".into() } else { names.join(" and ") };
        let what = format!("Speed-up of {programs}, {}", name_of(strategy));
        self.report.check(&what, geometric_mean(&gains), "×", target, &note)
    }

    /// Each speed-up is over a launch that is cold in the same way.
    fn evicted(&mut self) -> Result<()> {
        let gains = |&program: &Program| {
            let full = self.scores.ratio(program, [EvictedNone, Evicted], SECONDS)?;
            Some((full, self.scores.speed_up(program, Prefetchd)?))
        };
        let (full, free): (Vec<_>, Vec<_>) =
            self.selection.programs.iter().filter_map(gains).unzip();
        if full.is_empty() {
            return Ok(());
        }
        let [full, free] = [full, free].map(|gains| geometric_mean(&gains));
        let what = "Speed-up with a full cache, of that with free memory";
        let note = format!("{full:.2}× and {free:.2}×");
        self.report.check(what, full / free * 100.0, "%", Target::AtLeast(90.0), &note)
    }

    fn rivals(&mut self) -> Result<()> {
        let scores = self.scores;
        for [ours, theirs] in [
            [Prefetchd, None],
            [Prefetchd, Baseline],
            [Exact, Prefetchd],
            [Prefetchd, Preload],
            [Prefetchd, Vmtouch],
            [LearnedWarm, None],
            [LearnedWarm, BaselineWarm],
            [Unseen, None],
            [Unseen, BaselineUnseen],
        ] {
            let what =
                format!("Time, {} over {}, beyond the spread", name_of(ours), name_of(theirs));
            self.worst(&what, Target::AtMost(1.0), |program| {
                let ours = scores.series(program, ours, SECONDS)?;
                let theirs = scores.series(program, theirs, SECONDS)?;
                Some((median(&ours) - spread(&ours)) / (median(&theirs) + spread(&theirs)))
            })?;
        }
        self.worst("Time, imported over learned", Target::AtMost(1.15), |program| {
            scores.ratio(program, [Imported, Prefetchd], SECONDS)
        })
    }

    fn bytes(&mut self) -> Result<()> {
        let scores = self.scores;
        let learned = match self.selection.disk {
            Hdd | Hdd2560 => Target::AtMost(1.3),
            Cloud | Ssd => Target::AtMost(1.0),
            _ => Target::None,
        };
        for (strategy, target) in
            [(Prefetchd, learned), (Baseline, Target::None), (Unseen, Target::AtMost(2.0))]
        {
            let what = format!("Bytes read, {} over none", name_of(strategy));
            self.worst(&what, target, |program| scores.ratio(program, [strategy, None], BYTES))?;
        }
        Ok(())
    }

    /// What the daemon's status says of the launches.
    fn own_account(&mut self) -> Result<()> {
        let Self { selection, scores, report } = self;
        for &program in &selection.programs {
            let (Some(cold), Some(served)) =
                (scores.seconds(program, None), scores.seconds(program, Prefetchd))
            else {
                continue;
            };
            let saved = cold - served;
            let said = scores.median(program, Prefetchd, |it| it.wait_saved_seconds);
            // The daemon says nothing where it has not seen the launch unaided.
            let Some(said) = said.filter(|&said| said != 0.0) else { continue };
            let note = format!("said {said:.2} s, measured {saved:.2} s");
            let what = format!("Error of \"Wait saved\", {}", name_of(program));
            let factor = (said / saved).max(saved / said).abs();
            report.check(&what, factor, "×", Target::AtMost(2.0), &note)?;
        }
        let all = |strategy, figure| -> Vec<f64> {
            selection
                .programs
                .iter()
                .filter_map(|&it| scores.series(it, strategy, figure))
                .flatten()
                .collect()
        };
        if selection.strategies.contains(&Unseen) {
            let read: f64 = all(Unseen, |it| it.speculated_bytes).iter().sum();
            let used = all(Unseen, |it| it.speculated_used_bytes);
            let share =
                (!used.is_empty()).then(|| used.iter().sum::<f64>() / read.max(1.0) * 100.0);
            let note = format!("of {:.0} MB", read.abs() / MEGABYTE);
            report.check_reported("Speculated bytes used", share, "%", Target::None, &note)?;
        }
        let first_reads = all(Prefetchd, |it| it.first_read_seconds);
        if !first_reads.is_empty() {
            let note = format!("median of {}", first_reads.len());
            report.check(
                "Exec to first read",
                median(&first_reads) * 1e3,
                " ms",
                Target::AtMost(1.0),
                &note,
            )?;
        }
        Ok(())
    }

    fn worst(
        &mut self,
        what: &str,
        target: Target,
        ratio: impl Fn(Program) -> Option<f64>,
    ) -> Result<()> {
        let ratios =
            self.selection.programs.iter().filter_map(|&program| Some((ratio(program)?, program)));
        let Some((worst, program)) = ratios.max_by(|a, b| a.0.total_cmp(&b.0)) else {
            return Ok(());
        };
        self.report.check(what, worst, "×", target, &format!("worst: {}", name_of(program)))
    }
}
