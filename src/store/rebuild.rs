//! The store's part in rebuilding the catalog.

use std::ops::ControlFlow;

use super::catalog::{Health, List, Row, decode, malformed};
use super::directories::{Directory, row_bytes};
use super::graph::Edge;
use super::ids::{Ino, Key};
use super::listings::Entry;
use super::pin_audit::PinAudit;
use super::{Store, Stored};
use crate::error::Result;

const ENTRIES_AT_ONCE: usize = 1024;
/// The lists from which others can be derived, in the order in which a rebuild goes through them.
const REBUILT_FROM: [List; 5] = [List::Entry, List::Directory, List::Unindexed, List::Outbound, List::Inbound];
pub(crate) const REBUILD_LIST_COUNT: usize = REBUILT_FROM.len();

/// What a row that has survived tells a rebuild.
pub(crate) enum Survivor {
    Entry(Key, Entry),
    Directory(Ino),
    Unindexed(Key),
    Edge(Edge),
}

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
            totals.fixed_row_bytes += row_bytes(&meta.name, meta.xattr_bytes());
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
        self.backing.dangling_entries = u64::MAX;
        Ok(())
    }

    /// Whether any damage is being mended.
    pub(crate) fn is_repairing(&self) -> bool {
        self.is_rebuilding()
            || self.needs_scrub()
            || self.is_auditing_pins()
            || self.backing.catalog.health() != Health::Sound
    }

    /// Whether pages are lost that a merge has yet to leave out.
    pub(crate) fn is_catalog_broken(&self) -> bool {
        self.backing.catalog.health() == Health::Broken
    }

    /// Lets a merge make the loss of those pages final. Returns whether that is new.
    pub(crate) fn allow_salvage(&mut self) -> bool {
        self.backing.catalog.allow_salvage()
    }

    /// Up to `limit` rows of the `nth` list that a rebuild goes through, from `from` on.
    pub(crate) fn survivors(&mut self, nth: usize, from: &Row, limit: usize) -> Result<Vec<(Row, Survivor)>> {
        let prefix = REBUILT_FROM[nth].row();
        let parse = |(row, value): (Row, Vec<u8>)| {
            let mut parts = row.after(&prefix);
            let survivor = match REBUILT_FROM[nth] {
                List::Entry => Survivor::Entry(parts.key().ok_or_else(malformed)?, decode(&value)?),
                List::Directory => Survivor::Directory(Ino(parts.number().ok_or_else(malformed)?)),
                List::Unindexed => Survivor::Unindexed(parts.key().ok_or_else(malformed)?),
                _ => Survivor::Edge(decode(&value)?),
            };
            Ok((row, survivor))
        };
        self.raw_rows(&prefix, from, limit)?.into_iter().map(parse).collect()
    }

    /// The heads of one set of the index. Their slots are saved again, in case the catalog has lost them.
    pub(crate) fn occupants(&mut self, set: u64) -> Result<Vec<Stored>> {
        self.index.occupants(&mut self.backing, set)
    }

    /// While a rebuild goes through the sets, it would miss a head that moved to one that it has passed.
    pub(crate) fn keep_heads_in_their_slots(&mut self, is_on: bool) {
        self.backing.slots_stay = is_on;
    }

    /// Removes a directory that cannot be reached. Its name may belong to something else, so that stays.
    pub(crate) fn remove_unreachable_directory(&mut self, ino: Ino) {
        self.backing.catalog.delete(&List::Directory.row().ino(ino));
    }
}
