//! A table of text, for the terminal or an HTML page.

use std::fmt;

/// The cells of one row, each with the heading of its column.
pub type Row = Vec<(&'static str, String)>;

/// The first row holds the headings.
pub struct TextTable(Vec<Vec<String>>);

impl TextTable {
    pub fn rows(&self) -> &[Vec<String>] {
        &self.0
    }
}

impl FromIterator<Row> for TextTable {
    fn from_iter<I: IntoIterator<Item = Row>>(rows: I) -> Self {
        let mut rows = rows.into_iter().peekable();
        let headings = rows.peek().map(|row| row.iter().map(|cell| cell.0.to_owned()).collect());
        let values = rows.map(|row| row.into_iter().map(|cell| cell.1).collect());
        Self(headings.into_iter().chain(values).collect())
    }
}

impl fmt::Display for TextTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<_> = (0..self.0.first().map_or(0, Vec::len)).filter_map(width).collect();
        for row in &self.0 {
            for (column, (cell, &width)) in row.iter().zip(&widths).enumerate() {
                match column {
                    0 => write!(f, "{cell:<width$}")?,
                    _ => write!(f, "  {cell:>width$}")?,
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
