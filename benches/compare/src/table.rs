//! Markdown tables, padded so that they also read well in a terminal.

use std::fmt;

/// The cell for a figure that could not be measured.
pub const ABSENT: &str = "-";

pub fn size_label(bytes: usize) -> String {
    if bytes.is_multiple_of(1024) { format!("{} KiB", bytes / 1024) } else { format!("{bytes} B") }
}

/// A column of labels, then right-aligned columns of figures.
pub struct Table {
    /// The header comes first.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(corner: &str, columns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.push(corner, columns.into_iter().map(Into::into));
        table
    }

    pub fn push(&mut self, label: &str, cells: impl IntoIterator<Item = String>) {
        self.rows.push([label.to_owned()].into_iter().chain(cells).collect());
    }

    /// Adds a row that only names the rows below it.
    pub fn push_heading(&mut self, title: &str) {
        self.push(&format!("**{title}**"), vec![String::new(); self.rows[0].len() - 1]);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.rows.iter().map(|row| row[column].chars().count()).fold(2, usize::max)
        };
        for (index, row) in self.rows.iter().enumerate() {
            write!(f, "| {:<1$} |", row[0], width(0))?;
            for (column, cell) in row.iter().enumerate().skip(1) {
                write!(f, " {cell:>0$} |", width(column))?;
            }
            writeln!(f)?;
            if index == 0 {
                write!(f, "|{}|", "-".repeat(width(0) + 2))?;
                for column in 1..row.len() {
                    write!(f, "{}:|", "-".repeat(width(column) + 1))?;
                }
                writeln!(f)?;
            }
        }
        Ok(())
    }
}
