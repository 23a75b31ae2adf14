//! The README's chart: seconds to launch each of the five programs, in one panel for each disk.

use std::fmt::Write;
use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use super::cache::Cache;
use super::disk::DiskKind;
use super::programs::FIVE;
use super::report::geometric_mean;
use super::rig::name_of;
use super::saved::{self, Medians};
use super::sections::Strategy;
use crate::workspace;

const DISKS: [(DiskKind, &str); 3] =
    [(DiskKind::Hdd, "Hard disk"), (DiskKind::Cloud, "Cloud volume"), (DiskKind::Ssd, "SATA SSD")];
/// Strategy, legend and colour.
type Bar = (Strategy, &'static str, &'static str);
const BARS: [Bar; 5] = [
    (Strategy::None, "no prefetching", "#59636e"),
    (Strategy::Preload, "preload", "#a5adb6"),
    (Strategy::Vmtouch, "vmtouch", "#d9b26f"),
    (Strategy::Prefetchd, "prefetchd", "#0969da"),
    (Strategy::Warm, "already cached", "#9bd3ae"),
];
const LEFT: usize = 84;
const TOP: usize = 96;
const PANEL_WIDTH: usize = 264;
const LONGEST_BAR: f64 = 210.0;
const BAR_HEIGHT: usize = 12;
const GROUP_GAP: usize = 14;

#[derive(clap::Args)]
pub struct Args {
    /// Results of `launch`; later ones win [default: all but those of --quick or --config]
    results: Vec<PathBuf>,
    /// Where to write [default: docs/launch.svg]
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn draw(args: &Args) -> Result<()> {
    let medians = match &args.results[..] {
        [] => saved::all_launches(&Cache::open()?)?,
        named => saved::launches_in(named)?,
    };
    ensure!(!medians.is_empty(), "no results on ext4; run `cargo xtask bench launch` first");
    let output = args.output.clone().unwrap_or(workspace::root().join("docs/launch.svg"));
    fs::write(&output, render(&medians)?).with_context(|| output.display().to_string())
}

fn render(medians: &Medians) -> Result<String> {
    let shown: Vec<_> = BARS.into_iter().filter(|bar| is_measured(medians, bar.0)).collect();
    let (width, height) = (LEFT + PANEL_WIDTH * DISKS.len(), top_of_row(FIVE.len(), &shown));
    let mut svg = String::new();
    writeln!(
        svg,
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" height="{height}" font-family="sans-serif" font-size="13" fill="#1f2328">
<rect width="{width}" height="{height}" rx="6" fill="#fff"/>
<text x="12" y="24" font-size="15" font-weight="bold">Seconds to start from a cold cache, on modelled disks (shorter is better)</text>"##
    )?;
    let mut x = 12;
    for (_, legend, colour) in &shown {
        writeln!(svg, r#"<rect x="{x}" y="37" width="11" height="11" fill="{colour}"/>"#)?;
        writeln!(svg, r#"<text x="{}" y="47">{legend}</text>"#, x + 16)?;
        x += 40 + 7 * legend.len();
    }
    for (row, program) in FIVE.into_iter().enumerate() {
        let (x, y) = (LEFT - 8, top_of_row(row, &shown) + BAR_HEIGHT * shown.len() / 2 + 4);
        writeln!(svg, r#"<text x="{x}" y="{y}" text-anchor="end">{}</text>"#, name_of(program))?;
    }
    for (column, disk) in DISKS.into_iter().enumerate() {
        panel(&mut svg, medians, &shown, disk, LEFT + column * PANEL_WIDTH)?;
    }
    Ok(svg + "</svg>\n")
}

fn top_of_row(row: usize, shown: &[Bar]) -> usize {
    TOP + row * (BAR_HEIGHT * shown.len() + GROUP_GAP)
}

fn is_measured(medians: &Medians, strategy: Strategy) -> bool {
    let on = |disk| FIVE.into_iter().any(|it| medians.seconds(disk, it, strategy).is_some());
    DISKS.into_iter().any(|(disk, _)| on(disk))
}

/// Each panel has a scale of its own.
fn panel(
    svg: &mut String,
    medians: &Medians,
    shown: &[Bar],
    (disk, title): (DiskKind, &str),
    x: usize,
) -> Result<()> {
    let seconds = |program, strategy| medians.seconds(disk, program, strategy);
    let gain =
        |program| Some(seconds(program, Strategy::None)? / seconds(program, Strategy::Prefetchd)?);
    let gains: Option<Vec<_>> = FIVE.into_iter().map(gain).collect();
    let gain = gains.map(|it| format!(": {:.1}× as fast", geometric_mean(&it))).unwrap_or_default();
    writeln!(svg, r#"<text x="{x}" y="{}" font-weight="bold">{title}{gain}</text>"#, TOP - 12)?;

    let mut bars = Vec::new();
    for (row, program) in FIVE.into_iter().enumerate() {
        for (slot, &(strategy, _, colour)) in shown.iter().enumerate() {
            let y = top_of_row(row, shown) + slot * BAR_HEIGHT;
            bars.extend(seconds(program, strategy).map(|seconds| (y, colour, seconds)));
        }
    }
    let longest = bars.iter().map(|bar| bar.2).fold(0.0, f64::max);
    for (y, colour, seconds) in bars {
        let (length, height) = (seconds / longest * LONGEST_BAR, BAR_HEIGHT - 2);
        writeln!(
            svg,
            r#"<rect x="{x}" y="{y}" width="{length:.1}" height="{height}" fill="{colour}"/>"#
        )?;
        let (x, y) = (x as f64 + length + 4.0, y + height - 1);
        writeln!(svg, r#"<text x="{x:.1}" y="{y}" font-size="10">{seconds:.1}</text>"#)?;
    }
    Ok(())
}
