//! Reads of large files, and the blocks of them that are kept in RAM.
//!
//! The kernel reads ahead of a sequential reader, but it cannot foresee one that jumps, and it does not keep a film for
//! the next viewer. So `policy::relevance` watches the reads, and chooses blocks to prefetch or keep. They lie in the
//! media cache, which borrows its room from the read cache.

use std::ops::Range;

use crate::error::Result;
use crate::policy::relevance::{self, BLOCK_BYTES, Block, Blocks, Request};
use crate::policy::streams::{Entities, Limits};
use crate::store::ids::Ino;
use crate::store::media_cache::MediaCache;
use crate::store::reader::Reuse;
use crate::store::{Store, Stored};
use crate::time::Time;

/// About what one core copies, which is all that limits the read cache's bandwidth.
const READ_CACHE_BYTES_PER_SEC: f64 = 2e9;
const MAX_PREFETCH_BYTES: u64 = 1 << 20;

#[derive(Debug, Clone, Copy)]
pub(super) struct MediaStats {
    pub prefetched_blocks: u64,
    pub hits: u64,
    pub size_bytes: u64,
    pub entities: Entities,
}

pub(super) struct Prefetcher {
    /// Which block has which slot of the cache.
    blocks: Blocks,
    media_cache: MediaCache,
    /// The most blocks of one prefetch. Its buffers are small beside the read cache.
    prefetch_blocks: u64,
    /// Invariant 1: this is set whenever the cache has pages that the kernel has yet to be offered.
    needs_review: bool,
    prefetched: u64,
    hits: u64,
}

impl Prefetcher {
    pub(super) fn new(store: &Store) -> Self {
        let space_bytes = MediaCache::capacity_bytes(store);
        Self {
            blocks: Blocks::new(Limits { space_bytes, bytes_per_sec: READ_CACHE_BYTES_PER_SEC, forms_runs: true }),
            media_cache: MediaCache::default(),
            prefetch_blocks: (space_bytes / 16).clamp(BLOCK_BYTES, MAX_PREFETCH_BYTES) / BLOCK_BYTES,
            needs_review: false,
            prefetched: 0,
            hits: 0,
        }
    }

    fn get<'a>(&mut self, store: &'a mut Store, stored: &Stored, number: u64) -> Option<&'a [u8]> {
        let block = block_of(stored, number);
        let slot = self.blocks.slot(block)?;
        self.needs_review = true;
        self.media_cache.get(store, slot, (stored, block)).or_else(|| {
            self.blocks.forget(block);
            None
        })
    }

    /// Reads whole blocks from the disk, and caches those that `slot_for` gives a slot.
    fn load(
        &mut self,
        (store, stored): (&mut Store, &Stored),
        numbers: Range<u64>,
        mut slot_for: impl FnMut(&mut Blocks, Block) -> Option<usize>,
    ) -> Result<Vec<u8>> {
        let (start, end) = (numbers.start * BLOCK_BYTES, stored.head.size_bytes.min(numbers.end * BLOCK_BYTES));
        let mut bytes = Vec::with_capacity(end.saturating_sub(start) as usize);
        store.read_stored(stored, start..end.max(start), &mut bytes, Reuse::Unlikely)?;
        for (block, bytes) in numbers.map(|number| block_of(stored, number)).zip(bytes.chunks(BLOCK_BYTES as usize)) {
            if let Some(slot) = slot_for(&mut self.blocks, block) {
                self.media_cache.put(store, slot, (stored, block), bytes);
                self.needs_review = true;
            }
        }
        Ok(bytes)
    }

    /// Like `Store::read_stored`, which is all that it does unless a block is in the media cache or belongs there.
    pub(super) fn read(
        &mut self,
        store: &mut Store,
        stored: &Stored,
        wanted: Range<u64>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let numbers = relevance::covering(&wanted);
        // One read covers all that are missing, with any between them.
        let mut is_missing = |&number: &u64| self.get(store, stored, number).is_none();
        let first = numbers.clone().find(&mut is_missing).unwrap_or(numbers.end);
        let missing = first..(first..numbers.end).rfind(is_missing).map_or(first, |last| last + 1);
        // Loading the missing may take the slots of those that follow them.
        let mut tail = Vec::new();
        for number in numbers.clone().filter(|number| !missing.contains(number)) {
            let bytes = self.get(store, stored, number).expect("a block that was just touched stays");
            let to = if number < first { &mut *out } else { &mut tail };
            to.extend_from_slice(within((number * BLOCK_BYTES, bytes), &wanted));
        }
        if missing.clone().any(|number| self.blocks.keeps(block_of(stored, number))) {
            let keep = |blocks: &mut Blocks, block| blocks.keeps(block).then(|| blocks.place(block)).flatten();
            out.extend_from_slice(within(
                (first * BLOCK_BYTES, &self.load((store, stored), missing.clone(), keep)?),
                &wanted,
            ));
        } else if !missing.is_empty() {
            let part = wanted.start.max(first * BLOCK_BYTES)..wanted.end.min(missing.end * BLOCK_BYTES);
            store.read_stored(stored, part, out, Reuse::Unlikely)?;
        }
        out.append(&mut tail);
        self.hits += (numbers.end - numbers.start) - (missing.end - missing.start);
        numbers.for_each(|number| self.blocks.pass(block_of(stored, number)));
        Ok(())
    }

    /// Tells the policy that `reader` wants `bytes` of a file. It prefetches up to `depth` jumps ahead.
    pub(super) fn on_read(
        &mut self,
        store: &mut Store,
        stored: &Stored,
        (reader, bytes): (u32, Range<u64>),
        depth: u64,
        now: Time,
    ) {
        let (size_bytes, bitrate) = (stored.head.size_bytes, stored.head.meta.xattrs().bitrate);
        // A viewer's next blocks may be in the cache, so the disk is read ahead only for other readers.
        if depth > 0 && bitrate.is_none() {
            store.look_ahead(stored, bytes.clone(), now);
        }
        let now = now.since(Time::default());
        self.blocks.note(&Request { file: stored.head.ino.0, reader, bytes, size_bytes, bitrate, now }, depth);
    }

    pub(super) fn has_job(&self) -> bool {
        self.blocks.wants_prefetch()
    }

    /// A file, and the numbers of the blocks to prefetch.
    pub(super) fn next_job(&mut self) -> Option<(Ino, Range<u64>)> {
        self.blocks.next_prefetch(self.prefetch_blocks).map(|(file, numbers)| (Ino(file), numbers))
    }

    /// Damage is left for a reader to find, since none may ever come to these blocks.
    pub(super) fn run_job(&mut self, store: &mut Store, stored: &Stored, numbers: Range<u64>) -> Result<()> {
        match self.load((store, stored), numbers, |blocks, block| blocks.slot(block)) {
            Ok(bytes) => self.prefetched += (bytes.len() as u64).div_ceil(BLOCK_BYTES),
            Err(error) if error.needs_read() => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }

    pub(super) fn needs_tick(&self) -> bool {
        self.needs_review
    }

    /// Lets the kernel take back the pages that no viewer is waiting for.
    pub(super) fn tick(&mut self, store: &mut Store, now: Time) {
        debug_assert!(self.needs_review || !self.media_cache.is_touched(), "invariant 1 of the prefetcher");
        self.blocks.review(now.since(Time::default()));
        if self.blocks.clear_if_unwanted() {
            self.media_cache.clear(store);
        }
        self.media_cache.offer(store, |slot| self.blocks.is_awaited(slot));
        self.needs_review = self.media_cache.is_touched();
    }

    pub(super) fn stats(&self) -> MediaStats {
        let entities = self.blocks.streams().entities();
        MediaStats {
            prefetched_blocks: self.prefetched,
            hits: self.hits,
            size_bytes: self.media_cache.size_bytes(),
            entities,
        }
    }
}

fn block_of(stored: &Stored, number: u64) -> Block {
    Block { file: stored.head.ino.0, number }
}

/// Of bytes that a file has at `offset`, those within `range`, which they overlap.
fn within<'a>((offset, bytes): (u64, &'a [u8]), range: &Range<u64>) -> &'a [u8] {
    &bytes[range.start.saturating_sub(offset) as usize..bytes.len().min((range.end - offset) as usize)]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Queue;
    use crate::store::EvictionState;
    use crate::tree::testing::{blank_store, head};

    #[test]
    fn a_reader_with_a_steady_stride_gets_its_next_block_from_ram() {
        let mut store = blank_store();
        let bytes: Vec<u8> = (0..16 * BLOCK_BYTES).map(|offset| (offset / 251) as u8).collect();
        let mut head = head(&mut store, "film");
        (head.extents, head.size_bytes) =
            (store.write_chunks(&head, 0, &bytes, Queue::Main).unwrap(), bytes.len() as u64);
        let stored = store.put(head, &[], None, EvictionState::default()).unwrap();
        let mut prefetcher = Prefetcher::new(&store);
        for start in (0..5).map(|nth| 3 * nth * BLOCK_BYTES) {
            let (wanted, mut read) = (start..start + 4096, Vec::new());
            prefetcher.on_read(&mut store, &stored, (1, wanted.clone()), 1, Time::default());
            prefetcher.read(&mut store, &stored, wanted, &mut read).unwrap();
            assert_eq!(read, bytes[start as usize..][..4096]);
            while let Some((_, numbers)) = prefetcher.next_job() {
                prefetcher.run_job(&mut store, &stored, numbers).unwrap();
            }
        }
        assert!(prefetcher.stats().hits > 0);
        assert!(prefetcher.needs_tick());
    }
}
