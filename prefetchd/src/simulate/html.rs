//! The parts of an HTML page that loads nothing and runs no script.

use std::fmt::{self, Write};

use super::table::TextTable;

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

pub fn begin(f: &mut fmt::Formatter<'_>, trace: &str, summary: &str) -> fmt::Result {
    let trace = Text(trace);
    writeln!(f, "{HEAD}<title>{trace}</title><h1>prefetchd simulate: {trace}</h1>")?;
    writeln!(f, "<p>{}</p>", Text(summary))
}

pub fn table(f: &mut fmt::Formatter<'_>, title: &str, table: &TextTable) -> fmt::Result {
    writeln!(f, "<h2>{}</h2><section><table>", Text(title))?;
    for (index, row) in table.rows().iter().enumerate() {
        let tag = if index == 0 { "th" } else { "td" };
        f.write_str("<tr>")?;
        row.iter().try_for_each(|cell| write!(f, "<{tag}>{}</{tag}>", Text(cell)))?;
        writeln!(f, "</tr>")?;
    }
    writeln!(f, "</table></section>")
}

pub fn suggestion(f: &mut fmt::Formatter<'_>, toml: &str) -> fmt::Result {
    writeln!(f, "<h2>Suggested configuration</h2><section><pre>{}</pre></section>", Text(toml))
}

pub fn end(f: &mut fmt::Formatter<'_>) -> fmt::Result {
    writeln!(f, "</html>")
}
