//! Exact LRU, with every byte of the size for contents.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Id, Model};

#[derive(Default)]
pub(super) struct Lru {
    capacity_bytes: u64,
    used_bytes: u64,
    requests: u64,
    last_uses: HashMap<Id, u64>,
    by_last_use: BTreeMap<u64, (Id, u64)>,
}

impl Lru {
    pub(super) fn new(capacity_bytes: u64) -> Self {
        Self { capacity_bytes, ..Self::default() }
    }
}

impl Model for Lru {
    fn request(&mut self, id: Id, size_bytes: u64) -> bool {
        let Some(room_for_others_bytes) = self.capacity_bytes.checked_sub(size_bytes) else { return false };
        self.requests += 1;
        let is_hit = self.last_uses.insert(id, self.requests).and_then(|last| self.by_last_use.remove(&last)).is_some();
        if !is_hit {
            while self.used_bytes > room_for_others_bytes
                && let Some((_, (oldest, freed_bytes))) = self.by_last_use.pop_first()
            {
                self.last_uses.remove(&oldest);
                self.used_bytes -= freed_bytes;
            }
            self.used_bytes += size_bytes;
        }
        self.by_last_use.insert(self.requests, (id, size_bytes));
        is_hit
    }
}
