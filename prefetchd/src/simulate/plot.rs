//! Line plots as inline SVG.

use std::fmt;

use super::html::Text;

/// Okabe and Ito's palette, which the colour-blind can tell apart. Dashes extend it.
const COLOURS: [&str; 8] =
    ["#0072b2", "#999999", "#e69f00", "#009e73", "#56b4e9", "#d55e00", "#cc79a7", "#000000"];
const DASHES: [&str; 4] = ["none", "7 4", "2 3", "10 3 2 3"];

const LEFT: f64 = 60.0;
const TOP: f64 = 12.0;
const WIDTH: f64 = 440.0;
const HEIGHT: f64 = 260.0;

pub struct Series {
    pub name: String,
    /// One for each of the plot's steps.
    pub values: Vec<Option<f64>>,
}

/// The steps are evenly spaced, whatever their values.
pub struct Plot {
    pub title: String,
    pub steps: Vec<String>,
    pub series: Vec<Series>,
    pub starts_at_zero: bool,
}

impl Plot {
    /// The lowest grid line, the gap between lines, and the count of gaps.
    fn grid(&self) -> (f64, f64, u32) {
        let values =
            || self.series.iter().flat_map(|series| series.values.iter().flatten().copied());
        let low = if self.starts_at_zero { 0.0 } else { values().fold(f64::MAX, f64::min) };
        let high = values().fold(0.0, f64::max);
        let rough = (high - low).max(0.005) / 6.0;
        let power = 10f64.powf(rough.log10().floor());
        let gap = [1.0, 2.0, 5.0].map(|digit| digit * power).into_iter().find(|&gap| gap >= rough);
        let gap = gap.unwrap_or(10.0 * power);
        let floor = (low / gap).floor() * gap;
        (floor, gap, (((high - floor) / gap).ceil() as u32).max(1))
    }
}

impl fmt::Display for Plot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (floor, gap, gaps) = self.grid();
        let x = |step: usize| LEFT + WIDTH * (step as f64 + 0.5) / self.steps.len() as f64;
        let y = |value: f64| TOP + HEIGHT * (1.0 - (value - floor) / (gap * f64::from(gaps)));
        let decimals = (-gap.log10().floor()).max(0.0) as usize;
        let style = |index: usize| {
            let (colour, dash) = (COLOURS[index % 8], DASHES[index / 8 % 4]);
            format!(
                r#"stroke="{colour}" stroke-dasharray="{dash}" stroke-width="2" color="{colour}""#
            )
        };

        let title = Text(&self.title);
        write!(
            f,
            r#"<figure><h2>{title}</h2><svg viewBox="0 0 510 300" role="img" aria-label="{title}">"#
        )?;
        for value in (0..=gaps).map(|line| floor + gap * f64::from(line)) {
            let y = y(value);
            write!(f, r##"<path d="M{LEFT} {y:.1}h{WIDTH}" stroke="#ddd"/>"##)?;
            write!(
                f,
                r#"<text x="54" y="{y:.1}" dy="4" text-anchor="end">{value:.decimals$}</text>"#
            )?;
        }
        for (step, name) in
            self.steps.iter().enumerate().step_by(self.steps.len().div_ceil(7).max(1))
        {
            write!(
                f,
                r#"<text x="{:.1}" y="292" text-anchor="middle">{}</text>"#,
                x(step),
                Text(name)
            )?;
        }
        for (index, Series { name, values }) in self.series.iter().enumerate() {
            let points =
                values.iter().enumerate().filter_map(|(step, v)| Some((x(step), y((*v)?), (*v)?)));
            let line: String = points.clone().map(|(x, y, _)| format!("{x:.1},{y:.1} ")).collect();
            write!(f, r#"<g {}><polyline fill="none" points="{line}"/>"#, style(index))?;
            for (x, y, value) in points {
                write!(
                    f,
                    r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" stroke="none" fill="currentColor">"#
                )?;
                write!(f, "<title>{}: {value:.4}</title></circle>", Text(name))?;
            }
            f.write_str("</g>")?;
        }
        f.write_str("</svg><figcaption>")?;
        for (index, series) in self.series.iter().enumerate() {
            let swatch =
                format!(r#"<svg width="26" height="8"><path d="M0 4h22" {}/></svg>"#, style(index));
            write!(f, "<span>{swatch}{}</span> ", Text(&series.name))?;
        }
        writeln!(f, "</figcaption></figure>")
    }
}
