//! The memory tier: a ring of recently written and read blocks, which the kernel may take back under pressure.

use std::collections::{BTreeMap, VecDeque};

use memmap2::MmapMut;

use super::device::BLOCK_BYTES;
use super::layout::Spot;
use crate::error::{Error, Result};
use crate::sys;

const WORD_BYTES: usize = 8;
/// Ranges may overlap, so the one that starts last before a byte is not always the one that holds it.
const MAX_OVERLAPS: usize = 4;

/// A spot with the version of its contents. New contents get a new version, so nothing needs invalidating.
pub(crate) type Versioned = (u64, Spot);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Stay {
    first_block: usize,
    blocks: usize,
}

pub(crate) struct Tier {
    ring: MmapMut,
    /// For each block, a word that is not zero, if it has one. A page that the kernel took back reads as zeros.
    witnesses: Vec<Option<u16>>,
    ranges: BTreeMap<Versioned, Stay>,
    oldest_first: VecDeque<(Versioned, Stay)>,
    next_block: usize,
    touched: bool,
    pub hits: u64,
}

impl Tier {
    pub(crate) fn new(size_bytes: usize) -> Result<Self> {
        let blocks = (size_bytes / BLOCK_BYTES).max(1);
        let ring = MmapMut::map_anon(blocks * BLOCK_BYTES)
            .map_err(|error| Error::io("cannot map the memory tier; use a smaller --memory", &error))?;
        let (ranges, oldest_first) = Default::default();
        Ok(Self { ring, witnesses: vec![None; blocks], ranges, oldest_first, next_block: 0, touched: false, hits: 0 })
    }

    /// Keeps a copy of whole blocks, in place of the oldest.
    pub(crate) fn insert(&mut self, start: Versioned, bytes: &[u8]) {
        let blocks = bytes.len() / BLOCK_BYTES;
        if blocks == 0 || blocks > self.witnesses.len() / 2 {
            return;
        }
        if self.next_block + blocks > self.witnesses.len() {
            self.drop_until(self.witnesses.len());
            self.next_block = 0;
        }
        let stay = Stay { first_block: self.next_block, blocks };
        self.drop_until(stay.first_block + blocks);
        self.next_block += blocks;
        self.ring[stay.first_block * BLOCK_BYTES..][..bytes.len()].copy_from_slice(bytes);
        for (witness, block) in self.witnesses[stay.first_block..].iter_mut().zip(bytes.chunks(BLOCK_BYTES)) {
            *witness = block.chunks(WORD_BYTES).position(|word| word != [0; WORD_BYTES]).map(|nth| nth as u16);
        }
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
        for block in range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES) {
            // Touching a page also keeps the kernel from taking it during the copy.
            if let Some(word) = self.witnesses[block]
                && sys::touch_page(&mut self.ring, block * BLOCK_BYTES + usize::from(word) * WORD_BYTES) == 0
            {
                self.ranges.remove(&start);
                return None;
            }
        }
        self.hits += 1;
        Some(&self.ring[range])
    }

    pub(crate) fn is_touched(&self) -> bool {
        self.touched
    }

    /// Lets the kernel take back the pages that were used since the last call.
    pub(crate) fn offer(&mut self) {
        if std::mem::take(&mut self.touched) {
            let len_bytes = self.ring.len();
            sys::advise_free(&mut self.ring, 0..len_bytes);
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
        let mut tier = Tier::new(7 * BLOCK_BYTES).unwrap();
        for nth in 0..4 {
            tier.insert(at(nth * 2 * BLOCK_BYTES), &[nth as u8 + 1; 2 * BLOCK_BYTES]);
        }
        assert_eq!(tier.get(at(5), 1, 1), None);
        assert_eq!(tier.get(at(4 * BLOCK_BYTES - 2), 1, 9), Some(&[2, 2][..]));
        assert_eq!(tier.get(at(6 * BLOCK_BYTES), 3, 3), Some(&[4, 4, 4][..]));
        assert_eq!(tier.get((8, at(6 * BLOCK_BYTES).1), 1, 1), None);
    }

    #[test]
    fn a_page_that_the_kernel_took_is_a_miss() {
        let mut tier = Tier::new(8 * BLOCK_BYTES).unwrap();
        let mut bytes = vec![0; 3 * BLOCK_BYTES];
        bytes[2 * BLOCK_BYTES - 1] = 1;
        tier.insert(at(0), &bytes);
        assert_eq!(tier.get(at(0), bytes.len(), bytes.len()), Some(&bytes[..]));
        tier.ring[BLOCK_BYTES..2 * BLOCK_BYTES].fill(0);
        assert_eq!(tier.get(at(0), bytes.len(), bytes.len()), None);
    }
}
