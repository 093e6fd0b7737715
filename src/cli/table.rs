//! Aligned tables.

use std::fmt::{self, Display};

use unicode_width::UnicodeWidthStr;

/// A heading that starts with `>` is that of a column of numbers, which go to the right.
pub struct Table<const N: usize> {
    headings: [&'static str; N],
    rows: Vec<[String; N]>,
}

impl<const N: usize> Table<N> {
    pub fn new(headings: [&'static str; N], rows: impl IntoIterator<Item = [String; N]>) -> Self {
        Self { headings, rows: rows.into_iter().collect() }
    }
}

impl<const N: usize> Display for Table<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let head = self.headings.map(|heading| heading.trim_start_matches('>').to_owned());
        let rows = || std::iter::once(&head).chain(&self.rows);
        let widths: [_; N] =
            std::array::from_fn(|column| rows().map(|row| row[column].width()).max().unwrap_or(0));
        for (index, row) in rows().enumerate() {
            let cells = row.iter().enumerate().map(|(column, cell)| {
                let cell = if cell.is_empty() { "-" } else { cell };
                let gap = " ".repeat(widths[column].saturating_sub(cell.width()));
                if self.headings[column].starts_with('>') {
                    gap + cell
                } else {
                    format!("{cell}{gap}")
                }
            });
            let line = cells.collect::<Vec<_>>().join("  ");
            write!(f, "{}{}", if index > 0 { "\n" } else { "" }, line.trim_end())?;
        }
        Ok(())
    }
}

/// Several values in one cell.
pub fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_under_wide_characters_and_empty_cells() {
        let rows = [["日本語", "7", "x"], ["", "1234", ""]].map(|row| row.map(String::from));
        let table = Table::new(["NAME", ">N", "LAST"], rows).to_string();
        assert_eq!(table, "NAME       N  LAST\n日本語     7  x\n-       1234  -");
    }
}
