//! A compact hash table of inodes, which finds an entry by its inode number or by its key.
//!
//! It may have millions of entries, so it is three arrays of plain numbers, with positions in place of pointers. The
//! entries lie side by side, and each is in up to two chains: one for its number and one for its key. The buckets grow
//! and shrink one at a time (linear hashing), so no request ever waits for the whole table to be rehashed.

use crate::store::ids::{Ino, Key};

/// No entry costs more than this, with its share of the buckets and of the arrays' spare room.
pub(super) const ENTRY_BYTES: usize = 48;
/// The most entries that positions can tell apart, with room to spare for those whose probes are under way.
pub(super) const MAX_ENTRIES: usize = 1 << 31;
const ENTRIES_PER_BUCKET: usize = 2;

/// The position of an entry.
type Link = u32;
const END: Link = Link::MAX;
/// No directory has the number zero.
const NO_KEY: Key = Key { parent: Ino(0), hash: 0 };

#[derive(Clone, Copy)]
enum Chain {
    ByIno,
    ByKey,
}

const CHAINS: [Chain; 2] = [Chain::ByIno, Chain::ByKey];

#[derive(Clone, Copy)]
#[repr(C)]
struct Entry<T> {
    ino: Ino,
    key: Key,
    next: [Link; 2],
    value: T,
}

impl<T> Entry<T> {
    /// An entry without a key is in no chain of keys.
    fn hash(&self, chain: Chain) -> Option<u64> {
        match chain {
            Chain::ByIno => Some(hash_ino(self.ino)),
            Chain::ByKey => (self.key != NO_KEY).then_some(self.key.hash),
        }
    }
}

fn hash_ino(ino: Ino) -> u64 {
    ino.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
}

/// Keeps the spare room of an array small, since doubling would double the cost of an entry.
fn fit<T>(array: &mut Vec<T>) {
    let step = array.len() / 32 + 64;
    if array.len() == array.capacity() {
        array.reserve_exact(step);
    } else if array.capacity() > array.len() + 2 * step {
        array.shrink_to(array.len() + step);
    }
}

pub(super) struct Table<T> {
    entries: Vec<Entry<T>>,
    /// The first entry of each chain. There is always at least one bucket.
    ///
    /// Invariant 1: following the chain of an entry's number, or of its key, leads to that entry.
    buckets: Vec<[Link; 2]>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), buckets: vec![[END; 2]] }
    }
}

impl<T: Copy + Default> Table<T> {
    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn ram_bytes(&self) -> usize {
        self.entries.capacity() * size_of::<Entry<T>>() + self.buckets.capacity() * size_of::<[Link; 2]>()
    }

    /// The low bits of the hash choose the bucket. If that does not exist yet, one bit fewer does.
    fn bucket(&self, hash: u64) -> usize {
        let span = self.buckets.len().next_power_of_two();
        let bucket = hash as usize & (span - 1);
        if bucket < self.buckets.len() { bucket } else { bucket - span / 2 }
    }

    fn search(&self, chain: Chain, hash: u64, is_wanted: impl Fn(Link, &Entry<T>) -> bool) -> Option<usize> {
        let mut link = self.buckets[self.bucket(hash)][chain as usize];
        while link != END {
            let entry = &self.entries[link as usize];
            if is_wanted(link, entry) {
                return Some(link as usize);
            }
            link = entry.next[chain as usize];
        }
        None
    }

    fn position(&self, ino: Ino) -> Option<usize> {
        self.search(Chain::ByIno, hash_ino(ino), |_, entry| entry.ino == ino)
    }

    pub(super) fn get(&self, ino: Ino) -> Option<T> {
        Some(self.entries[self.position(ino)?].value)
    }

    pub(super) fn get_mut(&mut self, ino: Ino) -> Option<&mut T> {
        let position = self.position(ino)?;
        Some(&mut self.entries[position].value)
    }

    pub(super) fn key_of(&self, ino: Ino) -> Option<Key> {
        Some(self.entries[self.position(ino)?].key).filter(|&key| key != NO_KEY)
    }

    pub(super) fn by_key(&self, key: Key) -> Option<Ino> {
        Some(self.entries[self.search(Chain::ByKey, key.hash, |_, entry| entry.key == key)?].ino)
    }

    /// An entry only ever moves to a lower position, so a scan from the end downward misses none.
    pub(super) fn at(&self, position: usize) -> Option<(Ino, T)> {
        self.entries.get(position).map(|entry| (entry.ino, entry.value))
    }

    pub(super) fn get_or_insert(&mut self, ino: Ino) -> &mut T {
        let position = self.position(ino).unwrap_or_else(|| {
            fit(&mut self.entries);
            self.entries.push(Entry { ino, key: NO_KEY, next: [END; 2], value: T::default() });
            self.link(Chain::ByIno, self.len() - 1);
            if self.len() > self.buckets.len() * ENTRIES_PER_BUCKET {
                self.add_bucket();
            }
            self.len() - 1
        });
        &mut self.entries[position].value
    }

    pub(super) fn set_key(&mut self, ino: Ino, key: Option<Key>) {
        let Some(position) = self.position(ino) else { return };
        self.unlink(Chain::ByKey, position);
        self.entries[position].key = key.unwrap_or(NO_KEY);
        self.link(Chain::ByKey, position);
    }

    /// The last entry fills the gap.
    pub(super) fn remove(&mut self, ino: Ino) {
        let Some(position) = self.position(ino) else { return };
        let last = self.len() - 1;
        for chain in CHAINS {
            self.unlink(chain, position);
        }
        if position != last {
            CHAINS.into_iter().for_each(|chain| self.unlink(chain, last));
            self.entries[position] = self.entries[last];
            CHAINS.into_iter().for_each(|chain| self.link(chain, position));
        }
        self.entries.pop();
        fit(&mut self.entries);
        if self.len() + 2 * ENTRIES_PER_BUCKET < self.buckets.len() * ENTRIES_PER_BUCKET {
            self.remove_bucket();
        }
    }

    fn link(&mut self, chain: Chain, position: usize) {
        let Some(hash) = self.entries[position].hash(chain) else { return };
        let bucket = self.bucket(hash);
        let first = &mut self.buckets[bucket][chain as usize];
        self.entries[position].next[chain as usize] = std::mem::replace(first, position as Link);
    }

    fn unlink(&mut self, chain: Chain, position: usize) {
        let Some(hash) = self.entries[position].hash(chain) else { return };
        let (bucket, next) = (self.bucket(hash), self.entries[position].next[chain as usize]);
        match self.search(chain, hash, |_, entry| entry.next[chain as usize] == position as Link) {
            Some(before) => self.entries[before].next[chain as usize] = next,
            None => self.buckets[bucket][chain as usize] = next,
        }
    }

    /// The new bucket takes its entries from the one that has stood in for it.
    fn add_bucket(&mut self) {
        let stand_in = self.buckets.len() - (self.buckets.len() + 1).next_power_of_two() / 2;
        fit(&mut self.buckets);
        self.buckets.push([END; 2]);
        let firsts = std::mem::replace(&mut self.buckets[stand_in], [END; 2]);
        self.relink(firsts);
    }

    fn remove_bucket(&mut self) {
        let firsts = self.buckets.pop().expect("there are several buckets");
        fit(&mut self.buckets);
        self.relink(firsts);
    }

    /// Puts the entries of two detached chains where they now belong.
    fn relink(&mut self, firsts: [Link; 2]) {
        for chain in CHAINS {
            let mut link = firsts[chain as usize];
            while link != END {
                let next = self.entries[link as usize].next[chain as usize];
                self.link(chain, link as usize);
                link = next;
            }
        }
    }

    /// Checks the entry at one position, since checking millions at every commit would take too long.
    pub(super) fn check_invariants(&self, position: usize) {
        for chain in CHAINS {
            if let Some(hash) = self.entries[position].hash(chain) {
                let found = self.search(chain, hash, |link, _| link as usize == position);
                assert_eq!(found, Some(position), "invariant 1 of the table of inodes");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Few hashes, so that chains are shared.
    fn key(ino: Ino) -> Key {
        Key { parent: ino, hash: ino.0 % 97 }
    }

    #[test]
    fn it_agrees_with_a_map_while_it_grows_and_shrinks() {
        let (mut table, mut map, mut rng) = (Table::<u64>::default(), BTreeMap::new(), fastrand::Rng::with_seed(1));
        for step in 0..30_000_u64 {
            let (ino, removals_in_ten) = (Ino(rng.u64(1..1000)), if step / 5000 % 2 == 0 { 1 } else { 9 });
            if rng.u8(..10) < removals_in_ten {
                table.remove(ino);
                map.remove(&ino);
            } else {
                let key = rng.bool().then(|| key(ino));
                *table.get_or_insert(ino) = step;
                table.set_key(ino, key);
                map.insert(ino, (step, key));
            }
            let other = Ino(rng.u64(1..1000));
            let expected_key = map.get(&other).and_then(|&(_, key)| key);
            assert_eq!(table.get(other), map.get(&other).map(|&(value, _)| value));
            assert_eq!((table.key_of(other), table.by_key(key(other))), (expected_key, expected_key.map(|_| other)));
            assert_eq!(table.len(), map.len());
        }
    }

    #[test]
    fn an_entry_stays_within_its_bytes_on_the_way_up_and_down() {
        let mut table = Table::<u64>::default();
        let assert_compact = |table: &Table<u64>| assert!(table.ram_bytes() <= table.len() * ENTRY_BYTES + 8192);
        for ino in (1..50_000).map(Ino) {
            table.get_or_insert(ino);
            assert_compact(&table);
        }
        for ino in (1..50_000).map(Ino) {
            table.remove(ino);
            assert_compact(&table);
        }
    }
}
