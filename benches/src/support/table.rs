//! Results as Markdown, a row at a time, so that a long run shows its progress.

pub struct Table<const COLUMNS: usize> {
    widths: [usize; COLUMNS],
}

impl<const COLUMNS: usize> Table<COLUMNS> {
    const MIN_WIDTH: usize = 10;

    /// Prints the header.
    pub fn start(header: [&str; COLUMNS]) -> Self {
        Self::with_widths(header, header.map(|title| title.len().max(Self::MIN_WIDTH)))
    }

    pub fn with_widths(header: [&str; COLUMNS], widths: [usize; COLUMNS]) -> Self {
        let table = Self { widths };
        table.row(header.map(String::from));
        table.row(table.widths.map(|width| "-".repeat(width)));
        table
    }

    pub fn row(&self, cells: [String; COLUMNS]) {
        let cells: Vec<_> = cells.iter().zip(self.widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        println!("| {} |", cells.join(" | "));
    }
}
