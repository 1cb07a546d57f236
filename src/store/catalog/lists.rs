//! The lists of the catalog, and how their keys are spelled.

use smallvec::SmallVec;

use crate::store::ids::{Ino, Key};

/// The first byte of every key. docs/format.md gives the rest of the key and the value.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum List {
    Totals = 0,
    Segment = 1,
    Slot = 2,
    Staged = 3,
    Directory = 4,
    Unindexed = 5,
    Entry = 6,
    Owner = 7,
    Group = 8,
    Dependent = 9,
    Url = 10,
    Expiry = 11,
    Invalidation = 12,
    Outbound = 13,
    Inbound = 14,
    Source = 15,
    UnusedSourceCandidate = 16,
    EmptyDirCandidate = 17,
    Tunables = 18,
    Device = 19,
    Fleet = 20,
    Uses = 21,
    Flags = 22,
}

/// A set of lists.
#[derive(Debug, Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Lists(u32);

impl Lists {
    pub(crate) fn of(lists: &[List]) -> Self {
        Self(lists.iter().fold(0, |set, &list| set | 1 << list as u8))
    }

    fn bit(key: &[u8]) -> u32 {
        key.first().and_then(|&list| 1u32.checked_shl(list.into())).unwrap_or(0)
    }

    pub(crate) fn add(&mut self, key: &[u8]) {
        self.0 |= Self::bit(key);
    }

    pub(crate) fn has(self, key: &[u8]) -> bool {
        self.0 & Self::bit(key) != 0
    }
}

/// A key of the catalog. Its parts sort as their values do.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Row(SmallVec<[u8; 22]>);

impl List {
    pub(crate) fn row(self) -> Row {
        Row::from(&[self as u8][..])
    }
}

impl Row {
    /// A count of bytes, then that many, most significant first.
    pub(crate) fn number(mut self, number: u64) -> Self {
        let skipped = number.leading_zeros() as usize / 8;
        self.0.push(8 - skipped as u8);
        self.bytes(&number.to_be_bytes()[skipped..])
    }

    pub(crate) fn hash(self, hash: u64) -> Self {
        self.bytes(&hash.to_be_bytes())
    }

    pub(crate) fn ino(self, ino: Ino) -> Self {
        self.number(ino.0)
    }

    pub(crate) fn key(self, key: Key) -> Self {
        self.ino(key.parent).hash(key.hash)
    }

    /// Ends the row of a list's member with its key, spelled so that it can be read from the end.
    pub(crate) fn member(self, key: Key) -> Self {
        let before = self.len();
        let row = self.key(key);
        let key_bytes = (row.len() - before) as u8;
        row.bytes(&[key_bytes])
    }

    pub(crate) fn member_key(&self) -> Option<Key> {
        let (&key_bytes, rest) = self.split_last()?;
        Parts(rest.get(rest.len().checked_sub(key_bytes.into())?..)?).key()
    }

    pub(crate) fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The first row after this one.
    pub(crate) fn successor(self) -> Self {
        self.bytes(&[0])
    }

    /// Reads the parts that follow `prefix`.
    pub(crate) fn after(&self, prefix: &[u8]) -> Parts<'_> {
        Parts(self.get(prefix.len()..).unwrap_or_default())
    }
}

impl From<&[u8]> for Row {
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl std::ops::Deref for Row {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl std::borrow::Borrow<[u8]> for Row {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// The rest of a key.
pub(crate) struct Parts<'a>(pub &'a [u8]);

impl Parts<'_> {
    fn big_endian(&mut self, len_bytes: usize) -> Option<u64> {
        Some(self.0.split_off(..len_bytes)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub(crate) fn number(&mut self) -> Option<u64> {
        let len_bytes = self.big_endian(1)?;
        self.big_endian(len_bytes as usize)
    }

    pub(crate) fn hash(&mut self) -> Option<u64> {
        self.big_endian(8)
    }

    pub(crate) fn key(&mut self) -> Option<Key> {
        Some(Key { parent: Ino(self.number()?), hash: self.hash()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #![proptest_config(crate::simulation::fuzz::config(256))]

        #[test]
        fn numbers_sort_and_read_back(a: u64, b: u64, shifts: (u8, u8)) {
            let (a, b) = (a >> (shifts.0 % 64), b >> (shifts.1 % 64));
            let [first, second] = [a, b].map(|number| List::Slot.row().number(number));
            assert_eq!(first.cmp(&second), a.cmp(&b));
            assert_eq!(first.after(&List::Slot.row()).number(), Some(a));
        }
    }
}
