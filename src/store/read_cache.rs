//! The read cache (the stats' "memory tier"): a ring of recent blocks, which the kernel may take back under pressure.

use std::collections::{BTreeMap, VecDeque};

use super::device::BLOCK_BYTES;
use super::layout::Spot;
use super::pages::Pages;
use crate::error::Result;

/// The ring gives up its room in steps of one such part, and always keeps `KEPT_PARTS`.
const PARTS: usize = 16;
const KEPT_PARTS: usize = 2;
/// Ranges may overlap, so the one that starts last before a byte is not always the one that holds it.
const MAX_OVERLAPS: usize = 4;

/// A spot with the version of its contents. New contents get a new version, so nothing needs invalidating.
pub(crate) type Versioned = (u64, Spot);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Stay {
    first_block: usize,
    blocks: usize,
}

pub(crate) struct ReadCache {
    pub(super) pages: Pages,
    /// The pages beyond these are lent to the media cache.
    ring_blocks: usize,
    ranges: BTreeMap<Versioned, Stay>,
    oldest_first: VecDeque<(Versioned, Stay)>,
    next_block: usize,
    touched: bool,
    pub hits: u64,
}

impl ReadCache {
    pub(crate) fn new(size_bytes: usize) -> Result<Self> {
        let blocks = (size_bytes / BLOCK_BYTES).max(1);
        let (pages, (ranges, oldest_first)) = (Pages::new(blocks)?, Default::default());
        Ok(Self { pages, ring_blocks: blocks, ranges, oldest_first, next_block: 0, touched: false, hits: 0 })
    }

    pub(crate) fn lendable_bytes(&self) -> usize {
        self.pages.blocks() / PARTS * (PARTS - KEPT_PARTS) * BLOCK_BYTES
    }

    /// Takes at least the last `blocks` out of the ring.
    pub(super) fn lend(&mut self, blocks: usize) {
        let ring_blocks = self.pages.blocks() - blocks.next_multiple_of(self.pages.blocks() / PARTS);
        if ring_blocks < self.ring_blocks {
            let stays = |stay: &Stay| stay.first_block + stay.blocks <= ring_blocks;
            self.ranges.retain(|_, stay| stays(stay));
            self.oldest_first.retain(|(_, stay)| stays(stay));
            self.pages.offer(ring_blocks..self.ring_blocks);
            (self.ring_blocks, self.next_block) = (ring_blocks, self.next_block.min(ring_blocks));
        }
    }

    pub(super) fn take_back_pages(&mut self) {
        self.pages.offer(self.ring_blocks..self.pages.blocks());
        self.ring_blocks = self.pages.blocks();
    }

    /// Keeps a copy of whole blocks, in place of the oldest.
    pub(crate) fn insert(&mut self, start: Versioned, bytes: &[u8]) {
        let blocks = bytes.len() / BLOCK_BYTES;
        if blocks == 0 || blocks > self.ring_blocks / 2 {
            return;
        }
        if self.next_block + blocks > self.ring_blocks {
            self.drop_until(self.ring_blocks);
            self.next_block = 0;
        }
        let stay = Stay { first_block: self.next_block, blocks };
        self.drop_until(stay.first_block + blocks);
        self.next_block += blocks;
        self.pages.write(stay.first_block, bytes);
        let end = (start.0, start.1.plus(bytes.len() as u64));
        while let Some((&inner, _)) = self.ranges.range(start..end).next() {
            self.ranges.remove(&inner);
        }
        self.ranges.insert(start, stay);
        self.oldest_first.push_back((start, stay));
        self.touched = true;
    }

    fn drop_until(&mut self, end_block: usize) {
        while let Some(&(start, stay)) = self.oldest_first.front()
            && (self.next_block..end_block).contains(&stay.first_block)
        {
            self.oldest_first.pop_front();
            if self.ranges.get(&start) == Some(&stay) {
                self.ranges.remove(&start);
            }
        }
    }

    /// The range that holds `len_bytes` from `from`, and where they lie in the ring up to its end.
    fn locate(&self, from: Versioned, len_bytes: usize) -> Option<(Versioned, std::ops::Range<usize>)> {
        let earlier = self.ranges.range((from.0, Spot { offset: 0, ..from.1 })..=from).rev();
        earlier.take(MAX_OVERLAPS).find_map(|(&start, stay)| {
            let begin = stay.first_block * BLOCK_BYTES + (from.1.offset - start.1.offset) as usize;
            let end = (stay.first_block + stay.blocks) * BLOCK_BYTES;
            (begin + len_bytes <= end).then_some((start, begin..end))
        })
    }

    pub(crate) fn holds(&self, from: Versioned, len_bytes: usize) -> bool {
        self.locate(from, len_bytes).is_some()
    }

    /// At least `least_bytes` and at most `most_bytes`, if they are here.
    pub(crate) fn get(&mut self, from: Versioned, least_bytes: usize, most_bytes: usize) -> Option<&[u8]> {
        let (start, mut range) = self.locate(from, least_bytes)?;
        range.end = range.end.min(range.start + most_bytes);
        self.touched = true;
        let Some(bytes) = self.pages.read(range) else {
            self.ranges.remove(&start);
            return None;
        };
        self.hits += 1;
        Some(bytes)
    }

    pub(crate) fn is_touched(&self) -> bool {
        self.touched
    }

    /// Lets the kernel take back the pages that were used since the last call.
    pub(crate) fn offer(&mut self) {
        if std::mem::take(&mut self.touched) {
            self.pages.offer(0..self.ring_blocks);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(offset: usize) -> Versioned {
        (7, Spot { disk: 0, offset: offset as u64 })
    }

    #[test]
    fn the_oldest_range_gives_way() {
        let mut read_cache = ReadCache::new(7 * BLOCK_BYTES).unwrap();
        for nth in 0..4 {
            read_cache.insert(at(nth * 2 * BLOCK_BYTES), &[nth as u8 + 1; 2 * BLOCK_BYTES]);
        }
        assert_eq!(read_cache.get(at(5), 1, 1), None);
        assert_eq!(read_cache.get(at(4 * BLOCK_BYTES - 2), 1, 9), Some(&[2, 2][..]));
        assert_eq!(read_cache.get(at(6 * BLOCK_BYTES), 3, 3), Some(&[4, 4, 4][..]));
        assert_eq!(read_cache.get((8, at(6 * BLOCK_BYTES).1), 1, 1), None);
    }

    #[test]
    fn the_ring_keeps_out_of_what_it_has_lent() {
        let mut read_cache = ReadCache::new(32 * BLOCK_BYTES).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        for nth in 0..400 {
            match rng.u8(..20) {
                0 => read_cache.lend(rng.usize(1..=28)),
                1 => read_cache.take_back_pages(),
                _ => {}
            }
            read_cache.pages.map[read_cache.ring_blocks * BLOCK_BYTES..].fill(0xff);
            read_cache.insert(at(nth * 4 * BLOCK_BYTES), &vec![(nth % 200) as u8 + 1; rng.usize(1..=2) * BLOCK_BYTES]);
            assert!(
                read_cache.pages.map[read_cache.ring_blocks * BLOCK_BYTES..]
                    .iter()
                    .step_by(BLOCK_BYTES)
                    .all(|&byte| byte == 0xff)
            );
            for old in nth.saturating_sub(40)..=nth {
                let found = read_cache.get(at(old * 4 * BLOCK_BYTES), 1, usize::MAX / 2);
                let is_right =
                    |bytes: &[u8]| bytes.iter().step_by(BLOCK_BYTES).all(|&byte| byte == (old % 200) as u8 + 1);
                assert!(found.map_or(old != nth, is_right), "{old} after {nth}");
            }
        }
    }

    #[test]
    fn a_page_that_the_kernel_took_is_a_miss() {
        let mut read_cache = ReadCache::new(8 * BLOCK_BYTES).unwrap();
        let mut bytes = vec![0; 3 * BLOCK_BYTES];
        bytes[2 * BLOCK_BYTES - 1] = 1;
        read_cache.insert(at(0), &bytes);
        assert_eq!(read_cache.get(at(0), bytes.len(), bytes.len()), Some(&bytes[..]));
        read_cache.pages.map[BLOCK_BYTES..2 * BLOCK_BYTES].fill(0);
        assert_eq!(read_cache.get(at(0), bytes.len(), bytes.len()), None);
    }
}
