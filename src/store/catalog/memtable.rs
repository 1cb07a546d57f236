//! Changes to the catalog that are not in a run yet.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::lists::Row;
use super::page::Item;

/// A key, a pointer, the tree's slack and the allocator's.
const ROW_RAM_BYTES: usize = 88;

#[derive(Default, Clone)]
pub(super) struct Memtable {
    rows: BTreeMap<Row, Option<Box<[u8]>>>,
    /// Keys and values alone.
    pub data_bytes: usize,
}

impl Memtable {
    pub(super) fn set(&mut self, (key, value): Item<'_>) {
        self.data_bytes += key.len() + value.map_or(0, <[u8]>::len);
        if let Some(old) = self.rows.insert(key.into(), value.map(Box::from)) {
            self.data_bytes -= key.len() + old.map_or(0, |old| old.len());
        }
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        self.rows.get(key).map(Option::as_deref)
    }

    pub(super) fn from(&self, key: &[u8]) -> impl Iterator<Item = Item<'_>> + use<'_> {
        let range = self.rows.range::<[u8], _>((Bound::Included(key), Bound::Unbounded));
        range.map(|(key, value)| (&**key, value.as_deref()))
    }

    pub(super) fn ram_bytes(&self) -> usize {
        self.data_bytes + self.rows.len() * ROW_RAM_BYTES
    }

    /// The most that it takes as a run.
    pub(super) fn run_bytes(&self) -> usize {
        (self.data_bytes + 5 * self.rows.len()) * 5 / 4
    }
}
