//! The inodes that the kernel or a library handle holds, and what their holders have done with them.
//!
//! The kernel counts the replies to its lookups, and gives the count back with a FORGET. An inode with no references is
//! certainly closed. One with some may or may not be open, which only a probe can tell.
//!
//! The kernel may hold millions of files, far more than there is RAM for nodes. So most held files are *unloaded*: they
//! have no node, and their entries here keep the keys by which their heads are found again.

mod table;

use std::collections::{BTreeMap, BTreeSet};

use self::table::{ENTRY_BYTES, MAX_ENTRIES, Table};
use crate::store::ids::{Ino, Key};

/// While the table is over its limit, twice this many files are offered for probing once this many have been taken up.
const TRIM_BUNCH: usize = 32;
/// How many entries debug builds check at each commit.
const CHECKED_ENTRIES: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub(super) enum Flag {
    /// Its present holder has read it, which was counted as a hit.
    Read,
    /// A use of it has been counted for eviction. No other is counted until it is sampled again.
    Used,
    /// It has just been written. The writer's own reads are no sign of use.
    Authored,
    /// It has been written since its last `fsync`.
    Unsynced,
    /// The kernel may trust its name beyond its expiry. A rename would carry that to the new name.
    LastingName,
    /// It is a file without a node.
    Unloaded,
}

#[derive(Debug, Clone, Copy, Default)]
#[repr(C)]
pub(super) struct InodeRef {
    lookups: u32,
    flags: u32,
}

impl InodeRef {
    pub(super) fn is_held(self) -> bool {
        self.lookups > 0
    }

    pub(super) fn has(self, flag: Flag) -> bool {
        self.flags >> flag as u32 & 1 == 1
    }

    fn set(&mut self, flag: Flag, is_set: bool) {
        self.flags = self.flags & !(1 << flag as u32) | u32::from(is_set) << flag as u32;
    }
}

pub(super) struct InodeRefs {
    /// Invariant 1: an inode here has a node, unless it is flagged as unloaded.
    ///
    /// Invariant 2: an unloaded file is held, and only an unloaded file has a key. If it has none, damage has taken it.
    table: Table<InodeRef>,
    unloaded_count: usize,
    /// The last tick at which a probe left each of these held.
    held_at_tick: BTreeMap<Ino, u64>,
    /// The files that a probe has shown to be open.
    ///
    /// Invariant 3: each of them is held, as is each in `held_at_tick`.
    open: BTreeSet<Ino>,
    /// The most entries that the table should have.
    limit: usize,
    /// The hand of the clock that trims the table, and the references that were taken since it last moved.
    hand: usize,
    taken: usize,
}

impl InodeRefs {
    pub(super) fn new(limit_bytes: usize) -> Self {
        Self {
            table: Table::default(),
            unloaded_count: 0,
            held_at_tick: BTreeMap::new(),
            open: BTreeSet::new(),
            limit: (limit_bytes / ENTRY_BYTES).min(MAX_ENTRIES),
            hand: 0,
            taken: 0,
        }
    }

    pub(super) fn get(&self, ino: Ino) -> InodeRef {
        self.table.get(ino).unwrap_or_default()
    }

    pub(super) fn is_held(&self, ino: Ino) -> bool {
        self.get(ino).is_held()
    }

    pub(super) fn count(&self) -> usize {
        self.table.len()
    }

    pub(super) fn unloaded_count(&self) -> usize {
        self.unloaded_count
    }

    pub(super) fn ram_bytes(&self) -> usize {
        self.table.ram_bytes()
    }

    /// The inode at a position below `count`. A scan from the last position downward misses none.
    pub(super) fn at(&self, position: usize) -> Option<Ino> {
        self.table.at(position).map(|(ino, _)| ino)
    }

    #[cfg(test)]
    pub(super) fn lookup_counts(&self) -> impl Iterator<Item = (Ino, u64)> {
        let entries = (0..self.count()).filter_map(|position| self.table.at(position));
        entries.filter(|(_, entry)| entry.is_held()).map(|(ino, entry)| (ino, entry.lookups.into()))
    }

    pub(super) fn acquire(&mut self, ino: Ino) {
        let entry = self.table.get_or_insert(ino);
        // The kernel gives a large count back all at once, so one that stops rising still reaches zero on time.
        entry.lookups = entry.lookups.saturating_add(1);
        self.taken += 1;
    }

    /// The count may be too high for a directory, whose entry goes with its node.
    pub(super) fn forget(&mut self, ino: Ino, count: u64) {
        let Some(entry) = self.table.get_mut(ino) else { return };
        entry.lookups = entry.lookups.saturating_sub(count.try_into().unwrap_or(u32::MAX));
        if entry.is_held() {
            return;
        }
        if entry.has(Flag::Unloaded) {
            self.unloaded_count -= 1;
            self.table.remove(ino);
        }
        self.open.remove(&ino);
        self.held_at_tick.remove(&ino);
    }

    /// Forgets what the last holder did, so that the next one starts afresh.
    pub(super) fn end_use(&mut self, ino: Ino) {
        if let Some(entry) = self.table.get_mut(ino) {
            [Flag::Read, Flag::Used, Flag::Authored, Flag::Unsynced]
                .into_iter()
                .for_each(|flag| entry.set(flag, false));
        }
    }

    /// The inode's node has gone for good.
    pub(super) fn remove(&mut self, ino: Ino) {
        self.table.remove(ino);
    }

    /// Sets a flag of an inode that has a node or is held. Returns whether it was clear.
    pub(super) fn mark(&mut self, ino: Ino, flag: Flag) -> bool {
        let entry = self.table.get_or_insert(ino);
        let was_clear = !entry.has(flag);
        entry.set(flag, true);
        was_clear
    }

    pub(super) fn clear(&mut self, ino: Ino, flag: Flag) {
        if let Some(entry) = self.table.get_mut(ino) {
            entry.set(flag, false);
        }
    }

    /// A held file has lost its node. Its head can be found under `key`.
    pub(super) fn mark_unloaded(&mut self, ino: Ino, key: Key) {
        self.unloaded_count += usize::from(self.mark(ino, Flag::Unloaded));
        self.table.set_key(ino, Some(key));
    }

    /// A file has been given a node. It need not be held.
    pub(super) fn mark_loaded(&mut self, ino: Ino) {
        if self.get(ino).has(Flag::Unloaded) {
            self.unloaded_count -= 1;
            self.clear(ino, Flag::Unloaded);
            self.table.set_key(ino, None);
        }
    }

    /// The head of an unloaded file can no longer be found.
    pub(super) fn mark_lost(&mut self, ino: Ino) {
        self.table.set_key(ino, None);
    }

    /// The key of an unloaded file.
    pub(super) fn key_of(&self, ino: Ino) -> Option<Key> {
        self.table.key_of(ino)
    }

    /// The unloaded file with this key.
    pub(super) fn by_key(&self, key: Key) -> Option<Ino> {
        self.table.by_key(key)
    }

    /// Of files that were probed, those that are still held. They are taken to be open at this tick.
    pub(super) fn still_held(&mut self, inos: &[Ino], tick: u64) -> Vec<Ino> {
        let held: Vec<Ino> = inos.iter().copied().filter(|&ino| self.is_held(ino)).collect();
        self.held_at_tick.extend(held.iter().map(|&ino| (ino, tick)));
        held
    }

    /// The same when no FORGET is on its way, so that they are certainly open.
    pub(super) fn mark_open(&mut self, inos: &[Ino], tick: u64) {
        let held = self.still_held(inos, tick);
        self.open.extend(held);
    }

    /// The last tick at which a probe left the file held.
    pub(super) fn held_at_tick(&self, ino: Ino) -> Option<u64> {
        self.held_at_tick.get(&ino).copied()
    }

    pub(super) fn was_found_open(&self, ino: Ino) -> bool {
        self.open.contains(&ino)
    }

    pub(super) fn open_files(&self) -> impl Iterator<Item = Ino> {
        self.open.iter().copied()
    }

    /// The inodes that the kernel should be asked to forget. There are none unless the table is over its limit.
    pub(super) fn next_to_trim(&mut self) -> Vec<Ino> {
        let is_far_over = self.count() > self.limit / 8 * 9;
        if self.count() <= self.limit || self.taken < if is_far_over { TRIM_BUNCH / 4 } else { TRIM_BUNCH } {
            return Vec::new();
        }
        let start = if self.hand < self.count() { self.hand } else { 0 };
        (self.hand, self.taken) = (start + 2 * TRIM_BUNCH, 0);
        (start..self.hand).filter_map(|position| self.at(position)).collect()
    }

    pub(super) fn check_invariants(&self, has_node: impl Fn(Ino) -> bool) {
        for position in (0..self.count()).step_by(self.count().div_ceil(CHECKED_ENTRIES).max(1)) {
            self.table.check_invariants(position);
            let (ino, entry) = self.table.at(position).expect("the position is below the count");
            assert_ne!(has_node(ino), entry.has(Flag::Unloaded), "invariant 1 of the inode references");
            let is_right = if entry.has(Flag::Unloaded) { entry.is_held() } else { self.key_of(ino).is_none() };
            assert!(is_right, "invariant 2 of the inode references");
        }
        let mut probed = self.open.iter().chain(self.held_at_tick.keys());
        assert!(probed.all(|&ino| self.is_held(ino)), "invariant 3 of the inode references");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(7);
    const KEY: Key = Key { parent: Ino::ROOT, hash: 99 };

    #[test]
    fn a_file_is_held_until_every_lookup_has_been_given_back() {
        let mut refs = InodeRefs::new(1 << 20);
        (0..3).for_each(|_| refs.acquire(FILE));
        refs.mark_open(&[FILE, Ino(8)], 1);
        refs.forget(FILE, 2);
        assert_eq!(refs.open_files().collect::<Vec<_>>(), [FILE]);
        refs.forget(FILE, 1);
        assert!(!refs.is_held(FILE));
        assert_eq!(refs.open_files().count(), 0);
    }

    #[test]
    fn each_holder_has_one_first_read() {
        let mut refs = InodeRefs::new(1 << 20);
        refs.acquire(FILE);
        assert_eq!([refs.mark(FILE, Flag::Read), refs.mark(FILE, Flag::Read)], [true, false]);
        refs.end_use(FILE);
        assert!(refs.mark(FILE, Flag::Read));
    }

    #[test]
    fn an_unloaded_file_is_found_by_its_key_until_it_is_loaded_or_forgotten() {
        let mut refs = InodeRefs::new(1 << 20);
        refs.acquire(FILE);
        refs.mark_unloaded(FILE, KEY);
        refs.check_invariants(|_| false);
        assert_eq!((refs.by_key(KEY), refs.key_of(FILE)), (Some(FILE), Some(KEY)));
        refs.mark_loaded(FILE);
        assert_eq!((refs.by_key(KEY), refs.unloaded_count()), (None, 0));
        refs.mark_unloaded(FILE, KEY);
        refs.forget(FILE, 1);
        assert_eq!((refs.by_key(KEY), refs.count(), refs.unloaded_count()), (None, 0, 0));
    }

    #[test]
    fn trimming_holds_the_table_near_its_limit() {
        let mut refs = InodeRefs::new(1000 * ENTRY_BYTES);
        for ino in (2..10_000).map(Ino) {
            refs.acquire(ino);
            refs.next_to_trim().into_iter().for_each(|ino| refs.remove(ino));
        }
        assert!((900..=1000 + TRIM_BUNCH).contains(&refs.count()), "{}", refs.count());
    }
}
