//! How fast the counts of uses go to the catalog. `index/saved_uses.rs` has their rows.

use super::Store;
use super::index::USE_ROW_BYTES;

/// This bounds what a periodic commit writes for the sake of reads, and how long the lock is held for it.
const MAX_PORTION_BYTES: usize = 128 << 10;

impl Store {
    /// The rows in a portion. They take under half of a segment, and about an eighth of the RAM for changed rows.
    fn use_rows_at_once(&self) -> usize {
        let half_segment_bytes = self.layout().segment_bytes() as usize / 2;
        (MAX_PORTION_BYTES.min(half_segment_bytes).min(self.budget.memtable_bytes / 20) / USE_ROW_BYTES).max(1)
    }

    /// How many calls of `save_uses` would bring the catalog up to date.
    pub(crate) fn unsaved_use_portions(&self) -> usize {
        match self.index.unsaved_use_rows() {
            // Every request asks, so the usual answer needs no division.
            0 => 0,
            rows => rows.div_ceil(self.use_rows_at_once()),
        }
    }

    /// Hands the catalog a portion of the counts that have changed. The next commit makes them durable.
    pub(crate) fn save_uses(&mut self) {
        let max_rows = self.use_rows_at_once();
        self.index.save_uses(&mut self.backing.catalog, max_rows);
    }
}
