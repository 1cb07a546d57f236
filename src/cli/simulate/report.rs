//! The results as a table or as JSON.

use serde::Serialize;

use crate::replay::Tally;
use crate::units::format_size;

/// One policy at one size.
#[derive(Serialize)]
pub(super) struct Row {
    pub size_bytes: u64,
    pub retention: String,
    pub hit_ratio: f64,
    pub byte_hit_ratio: f64,
}

impl Row {
    pub(super) fn new(size_bytes: u64, retention: &str, tally: &Tally) -> Self {
        let (hit_ratio, byte_hit_ratio) = (tally.hit_ratio(), tally.byte_hit_ratio());
        Self { size_bytes, retention: retention.to_owned(), hit_ratio, byte_hit_ratio }
    }
}

#[derive(Default, Serialize)]
pub(super) struct Report {
    pub requests: u64,
    pub requested_bytes: u64,
    pub skipped_lines: u64,
    pub unreadable_lines: u64,
    /// By size.
    #[serde(rename = "results")]
    pub rows: Vec<Row>,
}

impl Report {
    /// A lone result is also at the top level.
    pub(super) fn json(&self) -> String {
        #[derive(Serialize)]
        struct Json<'a> {
            #[serde(flatten)]
            only: Option<&'a Row>,
            #[serde(flatten)]
            report: &'a Report,
        }
        let json = Json { only: self.rows.first().filter(|_| self.rows.len() == 1), report: self };
        serde_json::to_string_pretty(&json).expect("plain data serialises") + "\n"
    }

    pub(super) fn table(&self) -> String {
        let mut text = format!("{} requests for {}", self.requests, format_size(self.requested_bytes));
        if self.skipped_lines > 0 {
            text += &format!("; {} others were not GETs that returned 200 with a size", self.skipped_lines);
        }
        let width = self.rows.iter().map(|row| row.retention.len()).fold("retention".len(), usize::max);
        text += &format!("\n\n{:>7}  {:width$}  hit ratio  byte hit ratio\n", "size", "retention");
        for row in &self.rows {
            let (size, hits, bytes) = (format_size(row.size_bytes), 100.0 * row.hit_ratio, 100.0 * row.byte_hit_ratio);
            text += &format!("{size:>7}  {:width$}  {hits:>8.1}%  {bytes:>13.1}%\n", row.retention);
        }
        text
    }
}
