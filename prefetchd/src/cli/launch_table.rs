//! The table of launches that `top` and `explain` show.

use textwrap::core::display_width;

use super::style::{self, bold, seconds, shortened, wrapped};
use crate::control::Launch;
use crate::types::{Bytes, Names};

/// Of all columns but the program and the outcome, with the gaps.
const FIGURES_WIDTH: usize = 48;
/// Enough for the usual outcomes. A longer one goes on a line of its own.
const OUTCOME_WIDTH: usize = 15;
const REMARK_INDENT: usize = 17;

pub fn launch_table(launches: &[Launch]) -> String {
    let columns = style::columns();
    let longest = launches.iter().map(|launch| display_width(&launch.program)).max();
    let room = columns.saturating_sub(FIGURES_WIDTH + OUTCOME_WIDTH);
    let program_width = longest.unwrap_or(0).min(room).max("PROGRAM".len());
    let row = |[ago, pid, program, read, used, late]: [&str; 6]| {
        let gap = program_width.saturating_sub(display_width(program));
        format!("{ago:>7} {pid:>7} {program}{:gap$} {read:>10} {used:>9} {late:>9}", "")
    };
    let heading = row(["AGO", "PID", "PROGRAM", "PREFETCHED", "USED", "LATE"]);
    let mut lines = vec![bold(heading + " OUTCOME")];
    for launch in launches {
        let final_size =
            |size: Bytes| if launch.in_progress { "-".into() } else { size.to_string() };
        let figures = [
            seconds(launch.seconds_ago),
            launch.pid.0.to_string(),
            shortened(&launch.program, program_width),
            launch.prefetched_bytes.to_string(),
            final_size(launch.used_bytes),
            final_size(launch.late_bytes),
        ];
        let figures = row(figures.each_ref().map(String::as_str));
        let remark = remark(launch);
        if display_width(&figures) + display_width(&remark) < columns {
            lines.push(format!("{figures} {remark}"));
        } else {
            lines.push(figures);
            lines.push(format!("{:REMARK_INDENT$}{}", "", wrapped(&remark, REMARK_INDENT)));
        }
    }
    lines.join("\n")
}

fn remark(launch: &Launch) -> String {
    // The amount has a column of its own.
    let amount = format!("prefetched {}", launch.prefetched_bytes);
    let mut outcome = launch.outcome.replacen(&amount, "prefetched", 1);
    if launch.streamed_bytes > Bytes::ZERO {
        let Launch { streamed_bytes, streamed_used_bytes, .. } = launch;
        outcome += &format!("; streamed {streamed_bytes}, {streamed_used_bytes} used");
    }
    if launch.restored_bytes > Bytes::ZERO {
        outcome += &format!("; restored {}", launch.restored_bytes);
    }
    match &launch.sandbox {
        Some(label) => format!("{outcome}, in {}", container(label, &launch.names)),
        None => outcome,
    }
}

/// By its pod and its image, as far as those are known.
pub fn container(label: &str, names: &Names) -> String {
    let place = names.pod.as_ref().map_or(label.to_owned(), |pod| format!("pod {pod}"));
    names.image.iter().fold(place, |place, image| format!("{place} ({image})"))
}
