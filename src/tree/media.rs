//! Reads of large files, through the blocks that the policy prefetches or keeps for streams.

use std::ops::Range;

use super::Tree;
use crate::cache::tunables::Tunable;
use crate::error::Result;
use crate::policy::relevance::{self, BLOCK_BYTES, Block, Blocks, Request};
use crate::policy::streams::Limits;
use crate::store::ids::Ino;
use crate::store::reader::Reuse;
use crate::store::shelf::Shelf;
use crate::store::{Store, Stored};
use crate::time::Time;

/// About what one core copies, which is all that limits the memory tier's bandwidth.
const TIER_BYTES_PER_SEC: f64 = 2e9;
const MAX_PREFETCH_BYTES: u64 = 1 << 20;

/// One read, over all the rounds that it takes.
pub(crate) struct Reading {
    pub(super) ino: Ino,
    pub(super) offset: u64,
    pub(super) len_bytes: usize,
    reader: u32,
    is_noted: bool,
    pub(super) has_waited: bool,
}

impl Reading {
    /// `reader` tells those apart who read one file at the same time.
    pub(crate) fn new(ino: Ino, offset: u64, len_bytes: usize, reader: u32) -> Self {
        Self { ino, offset, len_bytes, reader, is_noted: false, has_waited: false }
    }
}

pub(super) struct Media {
    pub blocks: Blocks,
    pub shelf: Shelf,
    /// The most blocks of one prefetch. Its buffers are small beside the tier.
    prefetch_blocks: u64,
    /// Whether the shelf has pages that the kernel has yet to be offered.
    pub needs_review: bool,
    pub prefetched: u64,
    pub hits: u64,
}

impl Media {
    pub(super) fn new(store: &Store) -> Self {
        let space_bytes = Shelf::capacity_bytes(store);
        Self {
            blocks: Blocks::new(Limits { space_bytes, bytes_per_sec: TIER_BYTES_PER_SEC, forms_runs: true }),
            shelf: Shelf::default(),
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
        self.shelf.get(store, slot, (stored, block)).or_else(|| {
            self.blocks.forget(block);
            None
        })
    }

    /// Reads whole blocks from the disk, and shelves those that `slot_for` gives a slot.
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
                self.shelf.put(store, slot, (stored, block), bytes);
                self.needs_review = true;
            }
        }
        Ok(bytes)
    }

    /// Like `Store::read_stored`, which is all that it does unless a block is on the shelf or belongs there.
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
}

fn block_of(stored: &Stored, number: u64) -> Block {
    Block { file: stored.head.ino.0, number }
}

/// Of bytes that a file has at `offset`, those within `range`, which they overlap.
fn within<'a>((offset, bytes): (u64, &'a [u8]), range: &Range<u64>) -> &'a [u8] {
    &bytes[range.start.saturating_sub(offset) as usize..bytes.len().min((range.end - offset) as usize)]
}

impl Tree {
    /// Tells the policy of a read, once.
    pub(super) fn note_reading(&mut self, reading: &mut Reading) {
        let Some(node) = self.nodes.files.get(&reading.ino).filter(|node| node.draft.is_none()) else { return };
        let (head, Reading { offset, reader, .. }) = (node.head(), &*reading);
        let bytes = *offset..head.size_bytes.min(offset.saturating_add(reading.len_bytes as u64));
        if reading.is_noted || bytes.is_empty() || head.size_bytes <= super::contents::SMALL_FILE_BYTES {
            return;
        }
        let (size_bytes, bitrate) = (head.size_bytes, head.meta.hints().bitrate);
        let (now, depth) = (self.clock.now(), self.tunable(Tunable::PrefetchDepth));
        // A viewer's next blocks may be on the shelf.
        if let Some(stored) = node.stored.as_ref().filter(|_| depth > 0 && bitrate.is_none()) {
            self.store.look_ahead(stored, bytes.clone(), now);
        }
        let now = now.since(Time::default());
        self.media
            .blocks
            .note(&Request { file: reading.ino.0, reader: *reader, bytes, size_bytes, bitrate, now }, depth);
        reading.is_noted = true;
    }

    pub(super) fn next_prefetch(&mut self) -> Option<(Ino, Range<u64>)> {
        self.media.blocks.next_prefetch(self.media.prefetch_blocks).map(|(file, numbers)| (Ino(file), numbers))
    }

    /// Damage is left for a reader to find: it may never come to these blocks.
    pub(super) fn prefetch(&mut self, ino: Ino, numbers: Range<u64>) -> Result<()> {
        let node = self.nodes.files.get(&ino).filter(|node| node.draft.is_none() && !node.damaged);
        let Some(stored) = node.and_then(|node| node.stored.as_ref()) else { return Ok(()) };
        match self.media.load((&mut self.store, stored), numbers, |blocks, block| blocks.slot(block)) {
            Ok(bytes) => self.media.prefetched += (bytes.len() as u64).div_ceil(BLOCK_BYTES),
            Err(error) if error.needs_read() => return Err(error),
            Err(_) => {}
        }
        Ok(())
    }

    pub(super) fn review_media(&mut self) {
        let (Media { blocks, shelf, needs_review, .. }, store) = (&mut self.media, &mut self.store);
        blocks.review(self.clock.now().since(Time::default()));
        if blocks.clear_if_unwanted() {
            shelf.clear(store);
        }
        shelf.offer(store, |slot| blocks.is_awaited(slot));
        *needs_review = shelf.is_touched();
    }
}
