//! The inodes that the kernel or a library handle holds, and what their holders have done with them.
//!
//! The kernel counts the replies to its lookups, and gives the count back with a FORGET. An inode with no references is
//! certainly closed. One with some may or may not be open, which only a probe can tell.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::store::ids::Ino;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct InodeRef {
    pub lookups: u64,
    /// Whether its present holder has read it.
    pub was_read: bool,
    /// Whether its present holder has written it. The writer's own reads are no sign of use.
    pub authored: bool,
    /// Whether its present holder has written it since its last `fsync`.
    pub is_unsynced: bool,
    /// Whether the kernel may trust its name beyond its expiry. A rename would carry that to the new name.
    pub has_lasting_name: bool,
    /// The last tick at which a probe left it held.
    pub open_at_tick: Option<u64>,
}

#[derive(Default)]
pub(super) struct InodeRefs {
    /// Invariant 1: every inode here has a node.
    entries: HashMap<Ino, InodeRef>,
    /// The files that a probe has shown to be open.
    ///
    /// Invariant 2: each of them is held.
    open: BTreeSet<Ino>,
}

impl InodeRefs {
    pub(super) fn get(&self, ino: Ino) -> InodeRef {
        self.entries.get(&ino).copied().unwrap_or_default()
    }

    fn entry(&mut self, ino: Ino) -> &mut InodeRef {
        self.entries.entry(ino).or_default()
    }

    pub(super) fn is_held(&self, ino: Ino) -> bool {
        self.get(ino).lookups > 0
    }

    #[cfg(test)]
    pub(super) fn lookup_counts(&self) -> impl Iterator<Item = (Ino, u64)> {
        self.entries.iter().map(|(&ino, entry)| (ino, entry.lookups)).filter(|&(_, count)| count > 0)
    }

    pub(super) fn acquire(&mut self, ino: Ino) {
        self.entry(ino).lookups += 1;
    }

    /// The count may be too high for a directory, whose entry goes with its node.
    pub(super) fn forget(&mut self, ino: Ino, count: u64) {
        let Some(entry) = self.entries.get_mut(&ino) else { return };
        entry.lookups = entry.lookups.saturating_sub(count);
        if entry.lookups == 0 {
            self.open.remove(&ino);
        }
    }

    /// Forgets what the last holder did, so that the next one starts afresh.
    pub(super) fn end_use(&mut self, ino: Ino) {
        if let Some(entry) = self.entries.get_mut(&ino) {
            (entry.was_read, entry.authored, entry.is_unsynced) = (false, false, false);
        }
    }

    /// The inode's node has gone.
    pub(super) fn remove(&mut self, ino: Ino) {
        self.entries.remove(&ino);
    }

    /// Returns whether this is its holder's first read.
    pub(super) fn mark_read(&mut self, ino: Ino) -> bool {
        !std::mem::replace(&mut self.entry(ino).was_read, true)
    }

    pub(super) fn mark_authored(&mut self, ino: Ino) {
        self.entry(ino).authored = true;
    }

    pub(super) fn set_unsynced(&mut self, ino: Ino, is_unsynced: bool) {
        self.entry(ino).is_unsynced = is_unsynced;
    }

    pub(super) fn mark_lasting_name(&mut self, ino: Ino) {
        self.entry(ino).has_lasting_name = true;
    }

    /// Of files that were probed, those that are still held. They are taken to be open at this tick.
    pub(super) fn still_held(&mut self, inos: &[Ino], tick: u64) -> Vec<Ino> {
        let held: Vec<Ino> = inos.iter().copied().filter(|&ino| self.is_held(ino)).collect();
        held.iter().for_each(|&ino| self.entry(ino).open_at_tick = Some(tick));
        held
    }

    /// The same when no FORGET is on its way, so that they are certainly open.
    pub(super) fn mark_open(&mut self, inos: &[Ino], tick: u64) {
        let held = self.still_held(inos, tick);
        self.open.extend(held);
    }

    pub(super) fn open_files(&self) -> impl Iterator<Item = Ino> {
        self.open.iter().copied()
    }

    pub(super) fn check_invariants(&self, has_node: impl Fn(Ino) -> bool) {
        assert!(self.entries.keys().all(|&ino| has_node(ino)), "invariant 1 of the inode references");
        assert!(self.open.iter().all(|&ino| self.is_held(ino)), "invariant 2 of the inode references");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(7);

    #[test]
    fn a_file_is_held_until_every_lookup_has_been_given_back() {
        let mut refs = InodeRefs::default();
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
        let mut refs = InodeRefs::default();
        refs.acquire(FILE);
        assert_eq!([refs.mark_read(FILE), refs.mark_read(FILE)], [true, false]);
        refs.end_use(FILE);
        assert!(refs.mark_read(FILE));
    }
}
