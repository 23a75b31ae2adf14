//! Cached work that never stops giving the daemon command lines that it has not seen.

use std::time::Duration;

use anyhow::Result;

use crate::bench::disk::DiskKind;
use crate::bench::programs::Program;
use crate::bench::report::{Report, Target};
use crate::bench::rig::Rig;
use crate::bench::rig::daemon::Daemon;
use crate::bench::rig::process::pause;
use crate::bench::sections::cold_stage;

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    let minute = Duration::from_secs(rig.options.scaled(60, 10));
    let stat = "stat --format $n /etc/passwd";
    let loops = [
        ("a command twice, with a new argument every 0.4 s", format!("{stat}; {stat}; sleep 0.4")),
        ("a shell pipeline", "echo $n | sed s/$n/x$n/".into()),
        ("a parallel build", format!("rm -f *; {}", Program::Make.argv().join(" "))),
    ];
    let stage = cold_stage(rig, DiskKind::Own)?;
    report.heading("Cached loops")?;
    let daemon = Daemon::start(rig, "", None)?;
    for (name, body) in loops {
        stage.launch(&["/bin/sh", "-ec", &format!("n=0; {body}")], &rig.unwatched)?;
        let script = format!("n=0; while :; do n=$((n + 1)); {body}; done");
        let mut launch = stage.start(&["/bin/sh", "-ec", &script], &rig.watched)?;
        let mut hooked_percent = || -> Result<f64> {
            let before = daemon.figure("awake_seconds")?;
            pause(minute)?;
            anyhow::ensure!(!launch.has_ended()?, "the loop ended");
            Ok((daemon.figure("awake_seconds")? - before) / minute.as_secs_f64() * 100.0)
        };
        let note = format!("{:.1}% in the first minute", hooked_percent()?);
        let what = format!("System calls hooked, beside {name}");
        report.check(&what, hooked_percent()?, "%", Target::AtMost(3.0), &note)?;
    }
    Ok(())
}
