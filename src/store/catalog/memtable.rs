//! Changes to the catalog that are not in a run yet.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::lists::Row;
use super::page::Item;

/// The RAM that a row takes beside its data: a key, a pointer, and the slack of the tree and the allocator.
const ROW_RAM_BYTES: usize = 88;
const BULKY_BYTES: usize = 8 << 10;

#[derive(Default, Clone)]
pub(super) struct Memtable {
    rows: BTreeMap<Row, Option<Box<[u8]>>>,
    /// The size of the keys and values alone.
    pub data_bytes: usize,
    /// The size of the rows that are so large that their pages can leave half of a segment unused.
    bulky_bytes: usize,
}

impl Memtable {
    pub(super) fn set(&mut self, (key, value): Item<'_>) {
        let sizes = |value: Option<&[u8]>| {
            let row_bytes = key.len() + value.map_or(0, <[u8]>::len);
            (row_bytes, if row_bytes > BULKY_BYTES { row_bytes } else { 0 })
        };
        let (new, old) = (sizes(value), self.rows.insert(key.into(), value.map(Box::from)));
        let old = old.map_or((0, 0), |old| sizes(old.as_deref()));
        (self.data_bytes, self.bulky_bytes) = (self.data_bytes + new.0 - old.0, self.bulky_bytes + new.1 - old.1);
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
        (self.data_bytes + 5 * self.rows.len()) * 5 / 4 + self.bulky_bytes
    }
}
