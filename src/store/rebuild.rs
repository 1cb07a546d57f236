//! The store's part in rebuilding the catalog.

use std::ops::ControlFlow;

use super::Store;
use super::catalog::{Health, List};
use super::directories::{Directory, row_bytes};
use super::ids::{Ino, Key};
use super::listings::Entry;
use super::pin_audit::PinAudit;
use crate::error::Result;

const ENTRIES_AT_ONCE: usize = 1024;

impl Store {
    /// Whether the lists may lack rows.
    pub(crate) fn is_rebuilding(&self) -> bool {
        self.totals.is_rebuilding || self.backing.catalog.health() == Health::Broken
    }

    /// Notes that a rebuild is due, and writes again the rows that RAM still has.
    pub(crate) fn begin_rebuild(&mut self) {
        self.totals.is_rebuilding = true;
        self.backing.log.segments.mark_all_changed();
        if let Some(staging) = self.index.staging() {
            staging.save(&mut self.backing);
        }
    }

    pub(crate) fn count_subdirectories(&mut self, parent: Ino) -> Result<u32> {
        let (mut from, mut count) = (Key { parent, hash: 0 }, 0);
        loop {
            let entries = self.entries(from, ENTRIES_AT_ONCE)?;
            count += entries.iter().filter(|(_, entry)| entry.is_directory()).count() as u32;
            let Some((last, _)) = entries.get(ENTRIES_AT_ONCE - 1) else { return Ok(count) };
            from.hash = last.hash + 1;
        }
    }

    /// Ends a rebuild. An audit of the listings follows, for the names whose heads could not be found.
    pub(crate) fn recount(&mut self) -> Result<()> {
        let (catalog, totals) = (&mut self.backing.catalog, &mut self.totals);
        (totals.files, totals.file_bytes, totals.pinned_files, totals.directories) = (0, 0, 0, 0);
        (totals.fixed_row_bytes, totals.edges, totals.sources) = (0, 0, 0);
        catalog.load(List::Entry, |_, entry: Entry| {
            if !entry.is_directory() {
                totals.files += 1;
                totals.file_bytes += entry.size_bytes;
                totals.pinned_files += u64::from(entry.is_pinned);
                totals.fixed_row_bytes += if entry.is_pinned { row_bytes(&entry.name, 0) } else { 0 };
            }
            Some(())
        })?;
        catalog.load(List::Directory, |mut parts, Directory { meta, .. }| {
            totals.directories += u64::from(parts.number()? != Ino::ROOT.0);
            totals.fixed_row_bytes += row_bytes(&meta.name, meta.hint_bytes());
            Some(())
        })?;
        for (list, count) in [(List::Outbound, &mut totals.edges), (List::Source, &mut totals.sources)] {
            catalog.load_raw(list, |row, value| {
                *count += 1;
                totals.fixed_row_bytes += 2 * (row.len() + value.len()) as u64;
                Ok(ControlFlow::Continue(()))
            })?;
        }
        (totals.is_rebuilding, totals.pin_audit) = (false, PinAudit::Due);
        self.backing.unexplained = u64::MAX;
        Ok(())
    }
}
