//! The models' own speed, as the simulator reports it, parsing aside.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::bench::report::{Report, Target, median};
use crate::bench::rig::Rig;
use crate::shell::Run;

pub fn run(rig: &Rig, report: &mut Report) -> Result<()> {
    report.heading("Models")?;
    let events = rig.options.scaled(200_000, 10_000);
    let (short, long) = (rig.scratch("short.jsonl"), rig.scratch("long.jsonl"));
    write_trace(&short, events)?;
    write_trace(&long, events * 10)?;
    for model in ["pls", "pcm"] {
        let rate = |trace| -> Result<f64> {
            let rates = (0..rig.options.rounds(3)).map(|_| events_per_second(rig, model, trace));
            Ok(median(&rates.collect::<Result<Vec<_>>>()?))
        };
        let (short, long) = (rate(&short)?, rate(&long)?);
        for (rate, events) in [(short, events), (long, events * 10)] {
            let what = format!("{model}, {events} events");
            report.check(&what, rate / 1e6, " million/s", Target::AtLeast(2.0), "")?;
        }
        let what = format!("{model}, time for ten times the trace");
        report.check(&what, 10.0 * short / long, "×", Target::AtMost(12.0), "")?;
    }
    Ok(())
}

fn events_per_second(rig: &Rig, model: &str, trace: &Path) -> Result<f64> {
    let mut simulate = Command::new(rig.daemon()?);
    simulate.arg("simulate").arg(trace).args(["--model", model, "--cache-files", "1000", "--json"]);
    let output: Value = serde_json::from_str(&simulate.read()?)?;
    let figure = |name: &str| {
        let figure = output["results"][0][name].as_f64().or(output[name].as_f64());
        figure.with_context(|| format!("the simulator reports no {name}"))
    };
    Ok(figure("events")? / figure("model_seconds")?)
}

/// Four processes at a time. Each program has its own path through shared files, and strays from
/// it at one open in twenty.
fn write_trace(path: &Path, events: u64) -> Result<()> {
    const PROGRAMS: u64 = 50;
    const FILES: u64 = 5000;
    const STEPS: u64 = 200;
    const CONCURRENT: u64 = 4;
    let mut trace = BufWriter::new(File::create(path)?);
    let mut random = fastrand::Rng::with_seed(1);
    for event in 0..events {
        let (turn, slot) = (event / CONCURRENT, event % CONCURRENT);
        let (pid, step) = (100 + turn / STEPS * CONCURRENT + slot, turn % STEPS);
        let program = fastrand::Rng::with_seed(pid).u64(..PROGRAMS);
        let usual = fastrand::Rng::with_seed(program * STEPS + step).u64(..FILES);
        let file = if random.u8(..20) == 0 { random.u64(..FILES) } else { usual };
        let (time, program) = (event as f64 / 1e4, format!("/bin/{program}"));
        let (op, path) =
            if step == 0 { ("exec", program.clone()) } else { ("open", format!("/data/{file}")) };
        writeln!(
            trace,
            r#"{{"time":{time},"pid":{pid},"op":"{op}","program":"{program}","path":"{path}"}}"#
        )?;
    }
    Ok(trace.flush()?)
}
