//! The counts of uses in the catalog, so that eviction still knows what is popular after a remount or a crash.
//!
//! Each row has the counts of a range of slots. The rows are only a hint: they lag behind RAM, and one that is missing
//! or malformed means that its files count as unused.

use std::ops::{ControlFlow, Range};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::MAX_USES;
use crate::store::catalog::{Catalog, List, Parts, decode};

const COUNT_BITS: u64 = 2;
const COUNTS_PER_BYTE: u64 = 8 / COUNT_BITS;
const SLOTS_PER_ROW: u64 = 512;
/// The most that a row takes in the catalog, with its key.
pub(crate) const ROW_BYTES: usize = (SLOTS_PER_ROW / COUNTS_PER_BYTE) as usize + 16;

#[derive(Serialize, Deserialize)]
struct UseCounts {
    /// The slots of the whole index. A release that does not know this list copies it when it resizes a store, and this
    /// number then shows that the counts belong to other slots.
    slot_count: u64,
    /// The first slot has the lowest bits of the first byte. Zeros at the end are left out.
    counts: ByteBuf,
}

/// Knows which rows are out of date.
pub(super) struct SavedUses {
    slot_count: u64,
    /// There is a bit for each row.
    outdated: Vec<u64>,
    outdated_count: usize,
    /// The rows are saved in turn from this one on, so that those which change often do not starve the others.
    next_row: u64,
}

impl SavedUses {
    pub(super) fn new(slot_count: u64) -> Self {
        let outdated = vec![0; slot_count.div_ceil(SLOTS_PER_ROW).div_ceil(64) as usize];
        Self { slot_count, outdated, outdated_count: 0, next_row: 0 }
    }

    /// Gives `restore` each slot that has uses, and their count. It returns whether the slot still has a file.
    pub(super) fn load(catalog: &mut Catalog, slot_count: u64, mut restore: impl FnMut(u64, u8) -> bool) -> Self {
        let mut saved = Self::new(slot_count);
        let outcome = catalog.load_raw(List::Uses, |key, value| {
            if let Some(row) = Parts(&key[1..]).number().filter(|&row| row < saved.row_count()) {
                saved.load_row(row, value, &mut restore);
            }
            Ok(ControlFlow::Continue(()))
        });
        if let Err(error) = outcome {
            log::warn!("{error}; some files count as unused until they are read again");
        }
        saved
    }

    fn load_row(&mut self, row: u64, value: &[u8], restore: &mut impl FnMut(u64, u8) -> bool) {
        let slots = self.slots_of(row);
        let Some(UseCounts { counts, .. }) =
            decode::<UseCounts>(value).ok().filter(|found| found.slot_count == self.slot_count)
        else {
            return self.note_change(slots.start);
        };
        for slot in slots {
            let (nth, shift) = place_in_row(slot);
            let uses = counts.get(nth).map_or(0, |byte| (byte >> shift) % (1 << COUNT_BITS));
            // The count of an empty slot must leave the catalog, or the slot's next file would inherit it.
            if uses > 0 && !restore(slot, uses.min(MAX_USES)) {
                self.note_change(slot);
            }
        }
    }

    fn row_count(&self) -> u64 {
        self.slot_count.div_ceil(SLOTS_PER_ROW)
    }

    fn slots_of(&self, row: u64) -> Range<u64> {
        row * SLOTS_PER_ROW..self.slot_count.min((row + 1) * SLOTS_PER_ROW)
    }

    /// Notes that the catalog may no longer have the count of `slot`.
    pub(super) fn note_change(&mut self, slot: u64) {
        let row = slot / SLOTS_PER_ROW;
        let (word, bit) = (&mut self.outdated[(row / 64) as usize], 1 << (row % 64));
        self.outdated_count += usize::from(*word & bit == 0);
        *word |= bit;
    }

    pub(super) fn outdated_rows(&self) -> usize {
        self.outdated_count
    }

    /// Takes the next row that is out of date. There must be one.
    fn take_outdated(&mut self) -> u64 {
        loop {
            let word = &mut self.outdated[(self.next_row / 64) as usize];
            let ahead = *word >> (self.next_row % 64);
            if ahead & 1 == 1 {
                *word &= !(1 << (self.next_row % 64));
                self.outdated_count -= 1;
                let row = self.next_row;
                self.next_row = (row + 1) % self.row_count();
                return row;
            }
            let step = if ahead == 0 { 64 - self.next_row % 64 } else { ahead.trailing_zeros().into() };
            self.next_row = if self.next_row + step < self.row_count() { self.next_row + step } else { 0 };
        }
    }

    /// Brings up to `max_rows` rows up to date.
    pub(super) fn save(&mut self, catalog: &mut Catalog, max_rows: usize, uses_of: impl Fn(u64) -> u8) {
        for _ in 0..max_rows.min(self.outdated_count) {
            let (row, mut counts) = (self.take_outdated(), ByteBuf::new());
            for (slot, uses) in self.slots_of(row).map(|slot| (slot, uses_of(slot))).filter(|&(_, uses)| uses > 0) {
                let (nth, shift) = place_in_row(slot);
                counts.resize(nth + 1, 0);
                counts[nth] |= uses << shift;
            }
            let key = List::Uses.row().number(row);
            if counts.is_empty() {
                catalog.delete(&key);
            } else {
                catalog.put(&key, &UseCounts { slot_count: self.slot_count, counts });
            }
        }
    }
}

/// The byte of its row that has a slot's count, and the count's shift in that byte.
fn place_in_row(slot: u64) -> (usize, u64) {
    ((slot % SLOTS_PER_ROW / COUNTS_PER_BYTE) as usize, slot % COUNTS_PER_BYTE * COUNT_BITS)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::simulation::fuzz::blank_disks;
    use crate::store::catalog::Journal;

    const SLOTS: u64 = 130 * SLOTS_PER_ROW + 7;

    fn blank_catalog() -> Catalog {
        Journal::create(&blank_disks(), 1 << 20).unwrap().1
    }

    fn load(catalog: &mut Catalog, slot_count: u64) -> (SavedUses, BTreeMap<u64, u8>) {
        let mut found = BTreeMap::new();
        (SavedUses::load(catalog, slot_count, |slot, uses| found.insert(slot, uses).is_none()), found)
    }

    fn save(catalog: &mut Catalog, counts: &BTreeMap<u64, u8>) {
        let mut saved = SavedUses::new(SLOTS);
        counts.keys().for_each(|&slot| saved.note_change(slot));
        while saved.outdated_rows() > 0 {
            let before = saved.outdated_rows();
            saved.save(catalog, 3, |slot| counts.get(&slot).copied().unwrap_or(0));
            assert_eq!(saved.outdated_rows(), before.saturating_sub(3));
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::simulation::fuzz::config(32))]

        #[test]
        fn counts_read_back(mut counts in proptest::collection::btree_map(0..SLOTS, 1..=MAX_USES, 0..200)) {
            counts.extend([(0, 1), (1, 2), (SLOTS - 1, 2)]);
            let catalog = &mut blank_catalog();
            save(catalog, &counts);
            let (saved, found) = load(catalog, SLOTS);
            assert_eq!((saved.outdated_rows(), found), (0, counts));
        }
    }

    #[test]
    fn a_row_that_keeps_changing_waits_for_its_turn() {
        let mut saved = SavedUses::new(SLOTS);
        [0, 64, 130].into_iter().for_each(|row| saved.note_change(row * SLOTS_PER_ROW));
        let taken = [(); 4].map(|()| {
            saved.note_change(0);
            saved.take_outdated()
        });
        assert_eq!(taken, [0, 64, 130, 0]);
    }

    #[test]
    fn rows_that_do_not_hold_are_ignored_and_then_deleted() {
        let catalog = &mut blank_catalog();
        let rows_left = |catalog: &mut Catalog, mut saved: SavedUses| {
            saved.save(catalog, usize::MAX, |_| 0);
            let mut count = 0;
            let counting = |_: &[u8], _: &[u8]| {
                count += 1;
                Ok(ControlFlow::Continue(()))
            };
            catalog.load_raw(List::Uses, counting).unwrap();
            count
        };
        save(catalog, &[(5, 2)].into());
        catalog.set(&List::Uses.row().number(1), Some(&[0xff]));
        let (of_other_size, found) = load(catalog, SLOTS + 1);
        assert_eq!((found.len(), rows_left(catalog, of_other_size)), (0, 0));

        save(catalog, &[(5, 2)].into());
        let with_empty_slots = SavedUses::load(catalog, SLOTS, |_, _| false);
        assert_eq!(rows_left(catalog, with_empty_slots), 0);
    }
}
