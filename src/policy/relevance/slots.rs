//! Replacement: the least relevant block gives way.

use foldhash::HashMap;

use super::{Block, WANTED};

/// The slots that one replacement compares. Relevance changes with every request, so no order of them would last.
const SAMPLE: usize = 64;

pub(super) struct Slots {
    capacity: usize,
    /// Grows only when all that it holds is wanted.
    owners: Vec<Option<Block>>,
    places: HashMap<Block, usize>,
    /// Slots whose blocks were unwanted when last looked at.
    spent: Vec<usize>,
    hand: usize,
}

impl Slots {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, owners: Vec::new(), places: HashMap::default(), spent: Vec::new(), hand: 0 }
    }

    pub(super) fn find(&self, block: Block) -> Option<usize> {
        self.places.get(&block).copied()
    }

    pub(super) fn owner(&self, slot: usize) -> Option<Block> {
        *self.owners.get(slot)?
    }

    pub(super) fn place(&mut self, block: Block, relevance: impl Fn(Block) -> f64) -> Option<usize> {
        if let Some(slot) = self.find(block) {
            return Some(slot);
        }
        let slot = match self.least_relevant(&relevance) {
            Some((slot, least)) if least < WANTED => slot,
            _ if self.owners.len() < self.capacity => {
                self.owners.push(None);
                self.owners.len() - 1
            }
            least => least.filter(|&(_, least)| least < relevance(block))?.0,
        };
        if let Some(old) = self.owners[slot].replace(block) {
            self.places.remove(&old);
        }
        self.places.insert(block, slot);
        Some(slot)
    }

    fn least_relevant(&mut self, relevance: impl Fn(Block) -> f64) -> Option<(usize, f64)> {
        let rate = |slot: usize| (slot, self.owners[slot].map_or(0.0, &relevance));
        if let Some(spent) = std::iter::from_fn(|| self.spent.pop()).map(rate).find(|&(_, rating)| rating < WANTED) {
            return Some(spent);
        }
        let count = self.owners.len();
        let sample = self.hand..self.hand + SAMPLE.min(count);
        self.hand = sample.end.checked_rem(count)?;
        sample.map(|nth| rate(nth % count)).min_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub(super) fn mark_spent(&mut self, block: Block) {
        if self.spent.len() < self.capacity {
            self.spent.extend(self.find(block));
        }
    }

    pub(super) fn vacate(&mut self, block: Block) {
        self.mark_spent(block);
        if let Some(slot) = self.places.remove(&block) {
            self.owners[slot] = None;
        }
    }

    pub(super) fn find_spent(&mut self, relevance: impl Fn(Block) -> f64) {
        let is_spent = |&slot: &usize| self.owners[slot].is_none_or(|block| relevance(block) < WANTED);
        self.spent = (0..self.owners.len()).filter(is_spent).collect();
    }

    pub(super) fn clear_if_spent(&mut self) -> bool {
        let is_spent = self.spent.len() == self.owners.len();
        if is_spent {
            *self = Self::new(self.capacity);
        }
        is_spent
    }
}
