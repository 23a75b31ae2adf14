//! The report as one page, which loads nothing and runs no script.

use std::collections::BTreeSet;
use std::fmt::{self, Write};

use super::plot::{Plot, Series};
use super::report::{Outcome, Report};

const HEAD: &str = r#"<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 14px/1.5 sans-serif; max-width: 80em; margin: 2em auto; padding: 0 1em; color: #222 }
h1 { font-size: 1.5em; overflow-wrap: anywhere } h2 { font-size: 1.1em }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(28em, 100%), 1fr)); gap: 1em 2em }
figure { margin: 0 } figcaption span { display: inline-block; margin-right: 1em } svg text { font-size: 12px }
section { overflow-x: auto } table { border-collapse: collapse; white-space: nowrap; font-size: 12px }
td, th { padding: .1em .6em; text-align: right; border-bottom: 1px solid #ddd }
td:first-child, th:first-child { text-align: left }
</style>
"#;

/// Displays as text, whatever markup it holds.
pub struct Text<'a>(pub &'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '&' | '<' | '>' | '"' | '\'' => write!(f, "&#{};", u32::from(c)),
            _ => f.write_char(c),
        })
    }
}

pub struct Page<'a> {
    pub trace: &'a str,
    pub report: &'a Report,
}

impl Page<'_> {
    fn by_cache_size(&self, what: &str, value: impl Fn(&Outcome) -> Option<f64>) -> Option<Plot> {
        let first = self.report.variants().next()?;
        value(&first[0])?;
        let series = self.report.variants().map(|variant| Series {
            name: self.report.label(&variant[0]),
            values: variant.iter().map(&value).collect(),
        });
        let steps = first.iter().map(|outcome| outcome.cache.to_string()).collect();
        Some(Plot { title: format!("{what} by cache size"), steps, series: series.collect() })
    }

    /// A line for each model and cache size, with the other parameters at their best.
    fn by_parameter(&self, key: &str) -> Plot {
        let number =
            |outcome: &Outcome| outcome.parameters.get(key)?.clone().try_into::<f64>().ok();
        let is_swept = |outcome: &&Outcome| self.report.swept(outcome).any(|swept| swept.0 == key);
        let results = || self.report.results.iter().filter(is_swept);
        let mut steps: Vec<_> = results().filter_map(number).collect();
        steps.sort_by(f64::total_cmp);
        steps.dedup();
        let lines: BTreeSet<_> = results().map(|r| (r.model.to_string(), r.cache)).collect();
        let series = lines.into_iter().map(|(model, cache)| {
            let best_at = |&step: &f64| {
                let line = results().filter(|r| r.model.to_string() == model && r.cache == cache);
                line.filter(|r| number(r) == Some(step)).map(|r| r.hit_ratio).reduce(f64::max)
            };
            Series {
                name: format!("{model}, {cache}"),
                values: steps.iter().map(best_at).collect(),
            }
        });
        Plot {
            title: format!("Best hit ratio by {key}"),
            series: series.collect(),
            steps: steps.iter().map(f64::to_string).collect(),
        }
    }

    fn plots(&self) -> Vec<Plot> {
        let by_size = [
            self.by_cache_size("Hit ratio", |r| Some(r.hit_ratio)),
            self.by_cache_size("Seconds stalled", |r| Some(r.stalls?.stalled_seconds)),
            self.by_cache_size("Prefetches per event", |r| Some(r.prefetches_per_event)),
        ];
        let swept = self.report.results.iter().flat_map(|outcome| self.report.swept(outcome));
        let keys: BTreeSet<_> = swept.map(|(key, _)| key).collect();
        by_size.into_iter().flatten().chain(keys.iter().map(|key| self.by_parameter(key))).collect()
    }
}

fn write_table(f: &mut fmt::Formatter<'_>, title: &str, rows: &[Vec<String>]) -> fmt::Result {
    writeln!(f, "<h2>{}</h2><section><table>", Text(title))?;
    for (index, row) in rows.iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        f.write_str("<tr>")?;
        row.iter().try_for_each(|cell| write!(f, "<{tag}>{}</{tag}>", Text(cell)))?;
        writeln!(f, "</tr>")?;
    }
    writeln!(f, "</table></section>")
}

impl fmt::Display for Page<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (trace, report) = (Text(self.trace), self.report);
        writeln!(f, "{HEAD}<title>{trace}</title><h1>prefetchd simulate: {trace}</h1>")?;
        writeln!(f, "<p>{}</p><main>", report.summary())?;
        self.plots().iter().try_for_each(|plot| plot.fmt(f))?;
        writeln!(f, "</main>")?;
        write_table(f, "Results", &report.table())?;
        if let Some((best, toml)) = report.best().first().zip(report.best_as_toml()) {
            writeln!(f, "<h2>What did best</h2><pre>{}</pre>", Text(&toml))?;
            let mut rows = vec![vec!["file".into(), "misses".into()]];
            rows.extend(
                best.most_missed.iter().map(|(file, n)| vec![file.to_string(), n.to_string()]),
            );
            write_table(f, &format!("What it missed most with a cache of {}", best.cache), &rows)?;
        }
        writeln!(f, "</html>")
    }
}
