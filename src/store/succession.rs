//! What a new store takes over from the one that it replaces, beside directories and files.

use super::catalog::{List, Row, decode, malformed};
use super::directories::{Directory, row_bytes};
use super::ids::Ino;
use super::meta::Meta;
use super::pin_audit::PinAudit;
use super::{Store, Totals};
use crate::error::Result;

/// The lists that say where things lie, and those that adding a directory or a file writes.
const REMADE: [List; 13] = [
    List::Totals,
    List::Segment,
    List::Slot,
    List::Staged,
    List::Directory,
    List::Unindexed,
    List::Entry,
    List::Owner,
    List::Group,
    List::Dependent,
    List::Url,
    List::Expiry,
    List::Uses,
];

/// The lists that are copied row by row: all others, whatever they mean.
pub(crate) fn inherited_lists() -> impl Iterator<Item = Row> {
    let is_remade = |number: u8| REMADE.iter().any(|&list| list as u8 == number);
    (0..=u8::MAX).filter(move |&number| !is_remade(number)).map(|number| Row::from(&[number][..]))
}

/// The start of the rows of all directories, which `parse_directory` reads.
pub(crate) fn directories_row() -> Row {
    List::Directory.row()
}

pub(crate) fn parse_directory(row: &Row, value: &[u8]) -> Result<(Ino, Directory)> {
    Ok((Ino(row.after(&directories_row()).number().ok_or_else(malformed)?), decode(value)?))
}

impl Store {
    /// For a store that has the directories and rows of `old`, and no file yet.
    pub(crate) fn inherit_totals(&mut self, old: &Totals) {
        self.totals = Totals { files: 0, file_bytes: 0, pinned_files: 0, pin_audit: PinAudit::None, ..*old };
    }

    /// The inherited totals count the rows of every pinned file, and storing one counts them again.
    pub(crate) fn discount_pin(&mut self, meta: &Meta) {
        self.totals.fixed_row_bytes = self.totals.fixed_row_bytes.saturating_sub(row_bytes(&meta.name, 0));
    }

    /// Up to `limit` of the rows that start with `prefix`, from `from` on, with their values as they are stored.
    pub(crate) fn raw_rows(&mut self, prefix: &Row, from: &Row, limit: usize) -> Result<Vec<(Row, Vec<u8>)>> {
        self.backing.catalog.scan(&mut self.backing.reader, (prefix, from), limit, |value| Ok(value.to_vec()))
    }

    pub(crate) fn inherit_row(&mut self, row: &Row, value: &[u8]) {
        self.backing.catalog.set(row, Some(value));
    }
}
