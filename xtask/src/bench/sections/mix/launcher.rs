//! Real programs in turn, each cold and each started as `chroot DIR PROGRAM`.
//!
//! A machine's speed drifts over minutes. So the daemons that are compared all run throughout, each
//! watching a cgroup of its own, and a command is launched under one straight after the other.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use crate::bench::disk::DiskKind;
use crate::bench::report::{Report, Target, geometric_mean, mean, median};
use crate::bench::rig::cgroup::Cgroup;
use crate::bench::rig::daemon::{Build, Daemon, NO_ANTICIPATION};
use crate::bench::rig::launch::Launch;
use crate::bench::rig::process::pause;
use crate::bench::rig::stage::{Sample, Stage};
use crate::bench::rig::{Rig, name_of};
use crate::bench::sections::{MEGABYTE, cold_stage};
use crate::bench::survey::Survey;
use crate::shell::step;

const ROUNDS: usize = 5;
/// The rounds before this one are for learning.
const FIRST_JUDGED_ROUND: usize = 2;
/// To each daemon, a launch under another is load on the disk, which it remembers for this long.
const LOAD_MEMORY: Duration = Duration::from_nanos(2 * prefetchd_common::LOAD_WINDOW_NS);

/// A name, and a command whose words are separated by spaces.
type Command = (&'static str, &'static str);

/// Some share an interpreter or a runtime, as on a real machine.
pub const COMMANDS: [Command; 14] = [
    ("python", "python3 -c import\tpandas,scipy.stats"),
    ("javac", "javac -d /tmp /srv/Hello.java"),
    ("g++", "g++ -o /tmp/hello /srv/hello.cc"),
    ("chromium", "chromium --headless --no-sandbox --dump-dom about:blank"),
    ("writer", "soffice --headless --convert-to pdf --outdir /tmp /srv/letter.txt"),
    ("javac-g", "javac -g -d /tmp /srv/Hello.java"),
    ("pandas", "python3 -c import\tpandas"),
    ("numpy", "python3 -c import\tnumpy"),
    ("perl", "perl -MPOSIX -MStorable -MData::Dumper -MTest::More -MPod::Man -MEncode -e 1"),
    ("gcc", "gcc -c -o /tmp/lapi.o /usr/src/lua/src/lapi.c"),
    ("asyncio", "python3 -c import\tasyncio,sqlite3,unittest,xml.dom.minidom,http.server"),
    ("jar", "jar --create --file /tmp/hello.jar /srv/Hello.java"),
    ("git", "git -C /usr/src/linux grep --threads=1 -c mmap -- mm"),
    ("dpkg", "dpkg --verify coreutils"),
];

/// The samples of each command, by round.
type Rounds = Vec<Vec<Sample>>;

/// A daemon, and the cgroup that it watches.
struct Watcher {
    daemon: Daemon,
    cgroup: Cgroup,
}

impl Watcher {
    fn start(rig: &Rig, name: &str, build: Build) -> Result<Self> {
        let cgroup = rig.watched.child(&format!("launcher-{name}"))?;
        let daemon = Daemon::start_watching(rig, &cgroup, build, NO_ANTICIPATION, None)?;
        Ok(Self { daemon, cgroup })
    }
}

/// One way to serve the commands: with one daemon for all of them, or one for each.
struct Side {
    name: &'static str,
    watchers: Vec<Watcher>,
    samples: Rounds,
}

impl Side {
    fn launch(
        &mut self,
        rig: &Rig,
        stage: &mut Stage,
        index: usize,
        command: &Command,
    ) -> Result<()> {
        let Watcher { daemon, cgroup } = &self.watchers[index % self.watchers.len()];
        self.samples[index].push(launch_cold(rig, stage, command, cgroup)?);
        let holdbacks = daemon.status()?["holding_back"].take();
        if !holdbacks[0].is_null() {
            eprintln!("warning: {}, after {}, the daemon says {holdbacks}", self.name, command.0);
        }
        Ok(())
    }
}

pub fn run(rig: &Rig, disk: DiskKind, names: &[String], report: &mut Report) -> Result<()> {
    Survey::of(rig)?;
    let mut commands = COMMANDS.to_vec();
    commands.retain(|(name, _)| names.is_empty() || names.iter().any(|it| it == name));
    let mut stage = cold_stage(rig, disk)?;
    report.heading(&format!("One launcher on {}", name_of(disk)))?;

    let side = |name, watchers| Side { name, watchers, samples: vec![Vec::new(); commands.len()] };
    let mut together = side("In turn", vec![Watcher::start(rig, "all", Build::Current)?]);
    let (mut baseline, mut alone) = (None, None);
    if rig.options.baseline.is_some() {
        baseline = Some(side("Baseline", vec![Watcher::start(rig, "baseline", Build::Baseline)?]));
    }
    if !rig.options.quick {
        let each = commands.iter().map(|(name, _)| Watcher::start(rig, name, Build::Current));
        alone = Some(side("Alone", each.collect::<Result<_>>()?));
    }

    let mut sides: Vec<_> =
        [&mut together].into_iter().chain(&mut baseline).chain(&mut alone).collect();
    for round in 1..=rig.options.rounds.map_or(ROUNDS, usize::from) {
        step(format!("round {round}"));
        let mut order: Vec<_> = (0..sides.len()).collect();
        order.rotate_left(round % sides.len());
        for (index, command) in commands.iter().enumerate() {
            order.iter().try_for_each(|&it| sides[it].launch(rig, &mut stage, index, command))?;
        }
    }
    for side in sides {
        side.watchers.drain(..).try_for_each(|watcher| watcher.daemon.stop().map(drop))?;
        tabulate(side.name, &commands, &side.samples, report)?;
    }

    if let Some(baseline) = baseline {
        let [ours, theirs] = [&together.samples, &baseline.samples]
            .map(|all| mean(&all.iter().flat_map(|it| judged_seconds(it)).collect::<Vec<_>>()));
        let note = format!("{ours:.2} s against {theirs:.2} s");
        let what = "Mean time over the baseline's";
        report.check(what, ours / theirs, "×", Target::AtMost(1.0), &note)?;
    }
    let Some(alone) = alone else { return Ok(()) };
    let unaided = commands.iter().map(|it| launch_cold(rig, &mut stage, it, &rig.unwatched));
    let unaided = unaided.collect::<Result<Vec<_>>>()?;
    judge(&commands, &together.samples, &alone.samples, &unaided, report)
}

fn launch_cold(
    rig: &Rig,
    stage: &mut Stage,
    (_, line): &Command,
    cgroup: &Cgroup,
) -> Result<Sample> {
    pause(LOAD_MEMORY)?;
    stage.make_cold()?;
    let mut chroot = stage.command(&["/usr/sbin/chroot"])?;
    chroot.arg(&stage.root).args(line.split(' '));
    stage.sample(|| Launch::start(rig, chroot, None, cgroup)?.finish())
}

fn judged_seconds(rounds: &[Sample]) -> Vec<f64> {
    rounds.iter().skip(FIRST_JUDGED_ROUND).map(|sample| sample.seconds).collect()
}

fn tabulate(case: &str, commands: &[Command], all: &Rounds, report: &mut Report) -> Result<()> {
    report.table(&[case, "Seconds in each round", "MB read"])?;
    for ((name, _), rounds) in commands.iter().zip(all) {
        let seconds: Vec<_> = rounds.iter().map(|it| it.seconds).collect();
        let megabytes: Vec<_> = rounds.iter().map(|it| it.reads.bytes as f64 / MEGABYTE).collect();
        report.row(&[(*name).into(), format!("{seconds:.2?}"), format!("{megabytes:.0?}")])?;
        report
            .sample(json!({"case": case, "command": name, "seconds": seconds, "mb": megabytes}))?;
    }
    Ok(())
}

fn judge(
    commands: &[Command],
    together: &Rounds,
    alone: &Rounds,
    unaided: &[Sample],
    report: &mut Report,
) -> Result<()> {
    report.table(&["Command", "Unaided", "MB read", "Alone", "In turn", "Slowest over alone"])?;
    let [mut slowest, mut control, mut bytes] = [(); 3].map(|()| Vec::new());
    let mut gains = Vec::new();
    for (index, (name, _)) in commands.iter().enumerate() {
        let (in_turn, unaided) = (judged_seconds(&together[index]), unaided[index]);
        let each_alone = judged_seconds(&alone[index]);
        let alone = median(&each_alone);
        control.push((each_alone.into_iter().fold(0.0, f64::max) / alone, name));
        let ratio = in_turn.iter().copied().fold(0.0, f64::max) / alone;
        gains.push(unaided.seconds / median(&in_turn));
        slowest.push((ratio, name));
        bytes.push((together[index][0].reads.bytes as f64 / unaided.reads.bytes as f64, name));
        let megabytes = unaided.reads.bytes as f64 / MEGABYTE;
        let cells = [unaided.seconds, megabytes, alone, median(&in_turn), ratio];
        report.row(&[&[(*name).to_owned()], &cells.map(|it| format!("{it:.2}"))[..]].concat())?;
    }
    for (what, ratios, target) in [
        ("Time from the third round, over learned alone", slowest, Target::AtMost(1.15)),
        ("The same for the launches alone, as a control", control, Target::None),
        ("Bytes read in the first round, over unaided", bytes, Target::AtMost(2.0)),
    ] {
        let (worst, name) =
            ratios.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((0.0, &""));
        report.check(what, worst, "×", target, &format!("worst: {name}"))?;
    }
    report.check("Speed-up from the third round", geometric_mean(&gains), "×", Target::None, "")
}
