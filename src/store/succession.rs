//! What a new store takes over from the one that it replaces, beside directories and files.

use super::catalog::{List, Row};
use super::directories::row_bytes;
use super::meta::Meta;
use super::pin_audit::PinAudit;
use super::{Store, Totals};

/// The lists that say where things lie, and those that adding a directory or a file writes.
const REMADE: [List; 12] = [
    List::Totals,
    List::Segment,
    List::Slot,
    List::Staged,
    List::Directory,
    List::Resident,
    List::Entry,
    List::Owner,
    List::Group,
    List::Dependent,
    List::Url,
    List::Expiry,
];

/// The lists that are copied row by row: all others, whatever they mean.
pub(crate) fn inherited_lists() -> impl Iterator<Item = Row> {
    let is_remade = |number: u8| REMADE.iter().any(|&list| list as u8 == number);
    (0..=u8::MAX).filter(move |&number| !is_remade(number)).map(|number| Row::from(&[number][..]))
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
}
