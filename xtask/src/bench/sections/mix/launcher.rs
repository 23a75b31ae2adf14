//! Real programs in turn, each cold and each started as `chroot DIR PROGRAM`.

use anyhow::Result;
use serde_json::json;

use crate::bench::disk::DiskKind;
use crate::bench::report::{Report, Target, geometric_mean, mean, median};
use crate::bench::rig::daemon::{Build, Daemon, NO_ANTICIPATION};
use crate::bench::rig::launch::Launch;
use crate::bench::rig::stage::{Sample, Stage};
use crate::bench::rig::{Rig, name_of};
use crate::bench::sections::{MEGABYTE, cold_stage};
use crate::bench::survey::Survey;
use crate::shell::step;

const ROUNDS: usize = 5;
/// The rounds before this one are for learning.
const FIRST_JUDGED_ROUND: usize = 2;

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

struct Mix<'a> {
    rig: &'a Rig,
    stage: Stage<'a>,
}

pub fn run(rig: &Rig, disk: DiskKind, names: &[String], report: &mut Report) -> Result<()> {
    Survey::of(rig)?;
    let mut commands = COMMANDS.to_vec();
    commands.retain(|(name, _)| names.is_empty() || names.iter().any(|it| it == name));
    let mut mix = Mix { rig, stage: cold_stage(rig, disk)? };
    report.heading(&format!("One launcher on {}", name_of(disk)))?;
    let together = mix.under_one_daemon(Build::Current, &commands)?;
    tabulate("In turn", &commands, &together, report)?;
    if rig.options.baseline.is_some() {
        let baseline = mix.under_one_daemon(Build::Baseline, &commands)?;
        tabulate("Baseline", &commands, &baseline, report)?;
        let [ours, theirs] = [&together, &baseline]
            .map(|all| mean(&all.iter().flat_map(|it| judged_seconds(it)).collect::<Vec<_>>()));
        let note = format!("{ours:.2} s against {theirs:.2} s");
        report.check(
            "Mean time over the baseline's",
            ours / theirs,
            "×",
            Target::AtMost(1.0),
            &note,
        )?;
    }
    if rig.options.quick {
        return Ok(());
    }
    let alone =
        commands.chunks(1).map(|one| Ok(mix.under_one_daemon(Build::Current, one)?.remove(0)));
    let alone = alone.collect::<Result<Rounds>>()?;
    tabulate("Alone", &commands, &alone, report)?;
    let unaided = commands.iter().map(|command| mix.launch(command)).collect::<Result<Vec<_>>>()?;
    judge(&commands, &together, &alone, &unaided, report)
}

impl Mix<'_> {
    fn under_one_daemon(&mut self, build: Build, commands: &[Command]) -> Result<Rounds> {
        step(format!("{} in turn, {build:?}", commands.len()));
        let daemon = Daemon::start_build(self.rig, build, NO_ANTICIPATION, None)?;
        let mut samples = vec![Vec::new(); commands.len()];
        for _ in 0..self.rig.options.rounds.map_or(ROUNDS, usize::from) {
            for (command, samples) in commands.iter().zip(&mut samples) {
                samples.push(self.launch(command)?);
                let holdbacks = daemon.status()?["holding_back"].take();
                if build == Build::Current && !holdbacks[0].is_null() {
                    eprintln!("warning: after {}, the daemon says {holdbacks}", command.0);
                }
            }
        }
        daemon.stop().map(|_| samples)
    }

    fn launch(&mut self, (_, line): &Command) -> Result<Sample> {
        let Self { rig, stage } = self;
        stage.make_cold()?;
        let mut chroot = stage.command(&["/usr/sbin/chroot"])?;
        chroot.arg(&stage.root).args(line.split(' '));
        stage.sample(|| Launch::start(rig, chroot, None, &rig.watched)?.finish())
    }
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
    let (mut gains, mut slowest, mut bytes) = (Vec::new(), Vec::new(), Vec::new());
    for (index, (name, _)) in commands.iter().enumerate() {
        let (in_turn, unaided) = (judged_seconds(&together[index]), unaided[index]);
        let alone = median(&judged_seconds(&alone[index]));
        let ratio = in_turn.iter().copied().fold(0.0, f64::max) / alone;
        gains.push(unaided.seconds / median(&in_turn));
        slowest.push((ratio, name));
        bytes.push((together[index][0].reads.bytes as f64 / unaided.reads.bytes as f64, name));
        let megabytes = unaided.reads.bytes as f64 / MEGABYTE;
        let cells = [unaided.seconds, megabytes, alone, median(&in_turn), ratio];
        report.row(&[&[(*name).to_owned()], &cells.map(|it| format!("{it:.2}"))[..]].concat())?;
    }
    for (what, ratios, most) in [
        ("Time from the third round, over learned alone", slowest, 1.15),
        ("Bytes read in the first round, over unaided", bytes, 2.0),
    ] {
        let (worst, name) =
            ratios.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((0.0, &""));
        report.check(what, worst, "×", Target::AtMost(most), &format!("worst: {name}"))?;
    }
    report.check("Speed-up from the third round", geometric_mean(&gains), "×", Target::None, "")
}
