//! `prefetchd status`.

use super::socket::{Socket, wrong_answer};
use super::style::{count, field, percent, print_json, seconds};
use crate::control::{Request, Response, Status};
use crate::types::{Bytes, DeviceClass};

/// Show what the daemon has learned, read and saved
///
/// Any user may ask. It succeeds once the probes are attached.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  prefetchd status
  prefetchd status --json | jq .used_bytes")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print Prometheus metrics
    #[arg(long, conflicts_with = "json")]
    metrics: bool,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let status = ask(&args.socket)?;
    if args.json {
        return print_json(&status);
    }
    print!(
        "{}",
        if args.metrics { status.metrics() } else { summary(&status) + &details(&status) }
    );
    Ok(())
}

pub(super) fn ask(socket: &Socket) -> anyhow::Result<Status> {
    match socket.ask(&Request::Status)? {
        Response::Status(status) => Ok(*status),
        _ => Err(wrong_answer()),
    }
}

/// Whether it is doing any good.
pub(super) fn summary(status: &Status) -> String {
    let totals = &status.statistics;
    let part = |part: u64, whole: u64| match whole {
        0 => Bytes(part).to_string(),
        _ => format!("{} ({})", Bytes(part), percent(part as f32 / whole as f32)),
    };
    let Status { version, model, .. } = status;
    let uptime = seconds(status.uptime_seconds.max(1) as f64);
    let learned = format!(
        "{} and {}, in {}; {} seen",
        count(totals.programs, "program"),
        count(totals.files, "file"),
        Bytes(totals.learned_bytes),
        count(totals.launches, "launch"),
    );
    let prefetched = format!(
        "{}: {} used, {} wasted; {} came too late",
        Bytes(totals.prefetched_bytes),
        part(totals.used_bytes, totals.prefetched_bytes),
        Bytes(totals.wasted_bytes),
        Bytes(totals.late_bytes),
    );
    let anticipated = format!(
        "{}: {} used",
        Bytes(totals.anticipated_bytes),
        part(totals.anticipated_used_bytes, totals.anticipated_bytes),
    );
    let saved = seconds(totals.wait_saved_seconds_estimate);
    let holding_back = match status.holding_back.as_slice() {
        [] => "no".to_owned(),
        reasons => reasons.join("; "),
    };
    [
        field("Running", format_args!("prefetchd {version}, model {model}, for {uptime}")),
        field("Learned", learned),
        field("Prefetched", prefetched),
        field("Anticipated", anticipated),
        field("Wait saved", format_args!("about {saved} (an estimate)")),
        field("Holding back", holding_back),
    ]
    .concat()
}

fn details(status: &Status) -> String {
    let totals = &status.statistics;
    let mut text: String =
        status.warnings.iter().map(|warning| field("Warning", warning)).collect();
    if let Some(delay) = totals.exec_to_first_read_seconds {
        text += &field("Reaction", format_args!("{} from exec to first read", seconds(delay)));
    }
    for device in &status.devices {
        let class = match device.class {
            DeviceClass::Spinning => "spinning",
            DeviceClass::Limited => "limited",
            DeviceClass::Fast => "fast",
        };
        let (busy, threshold) = (percent(device.utilisation), percent(device.threshold));
        let name = &device.name;
        text +=
            &field("Device", format_args!("{name}: {class}, {busy} busy, threshold {threshold}"));
    }
    let events = format!(
        "{} received, {} dropped; {} skipped",
        totals.events,
        totals.dropped_events,
        count(totals.skipped_paths, "path"),
    );
    text += &field("Events", events);
    for (row, hooks) in status.hooks.chunks(3).enumerate() {
        text += &field(if row == 0 { "Hooks" } else { "" }, hooks.join(" "));
    }
    text
}
