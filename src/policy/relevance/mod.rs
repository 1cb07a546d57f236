//! Which blocks of large files are in RAM: relevance-based prefetch and replacement, and the blocks of streams.
//!
//! A block's relevance is `(R + A + G) * T`. `R` counts the windows that it lies in, `A` is how likely their readers are
//! to come to it, `G` is its file's share of a Zipf distribution by rank, and `T` falls to zero as a reader stays away.

mod readers;
mod slots;
#[cfg(test)]
mod tests;
mod window;
pub(crate) mod workload;

use std::ops::Range;
use std::time::Duration;

use readers::Readers;
use slots::Slots;

use super::streams::{Limits, Streams};

/// Two pieces of a chunk. Larger blocks would make a prefetch read much that a small request does not want.
pub(crate) const BLOCK_BYTES: u64 = 64 << 10;
/// Below this, nobody is known to want a block.
const WANTED: f64 = 1.0;
/// A block of a stream will be read, but later than the next block of a window that is as certain.
const STREAM_RELEVANCE: f64 = 3.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Block {
    pub file: u64,
    pub number: u64,
}

impl Block {
    pub(crate) fn bytes(self) -> Range<u64> {
        self.number * BLOCK_BYTES..(self.number + 1) * BLOCK_BYTES
    }
}

/// The numbers of the blocks that `bytes` touch.
pub(crate) fn covering(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}

/// One read of a large file.
#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub file: u64,
    pub reader: u32,
    pub bytes: Range<u64>,
    pub size_bytes: u64,
    /// In bits a second.
    pub bitrate: Option<u64>,
    /// From any fixed instant.
    pub now: Duration,
}

/// What is known of who will read what.
struct Demand {
    readers: Readers,
    streams: Streams,
    now: Duration,
}

impl Demand {
    fn relevance(&self, block: Block) -> f64 {
        self.for_viewers(block) + self.readers.relevance(block, self.now)
    }

    fn for_viewers(&self, block: Block) -> f64 {
        if self.streams.keeps(block.file, &block.bytes()) {
            STREAM_RELEVANCE
        } else if self.streams.may_repeat(block.file, &block.bytes()) {
            WANTED
        } else {
            0.0
        }
    }
}

/// Gives blocks numbered slots. It holds no bytes.
pub(crate) struct Blocks {
    demand: Demand,
    slots: Slots,
}

impl Blocks {
    pub(crate) fn new(limits: Limits) -> Self {
        let capacity = (limits.space_bytes / BLOCK_BYTES) as usize;
        let demand = Demand { readers: Readers::new(capacity), streams: Streams::new(limits), now: Duration::ZERO };
        Self { demand, slots: Slots::new(capacity) }
    }

    /// Learns from a request, before it is served. A window looks at most `max_depth` jumps ahead.
    pub(crate) fn note(&mut self, request: &Request, max_depth: u64) {
        self.demand.now = request.now;
        self.demand.streams.note(request);
        if max_depth > 0 {
            self.demand.readers.note(request, max_depth);
        }
    }

    /// Whether the block is to be kept for a viewer when it comes from the disk.
    pub(crate) fn keeps(&self, block: Block) -> bool {
        self.demand.for_viewers(block) >= WANTED
    }

    pub(crate) fn slot(&self, block: Block) -> Option<usize> {
        self.slots.find(block)
    }

    /// Gives the block a slot, unless all hold more relevant ones.
    pub(crate) fn place(&mut self, block: Block) -> Option<usize> {
        self.slots.place(block, |block| self.demand.relevance(block))
    }

    /// The block has been read. If nobody else wants it, its slot is the next to be used.
    pub(crate) fn pass(&mut self, block: Block) {
        if self.slots.find(block).is_some() && self.demand.relevance(block) < WANTED {
            self.slots.mark_spent(block);
        }
    }

    /// The block's slot turned out not to hold it.
    pub(crate) fn forget(&mut self, block: Block) {
        self.slots.vacate(block);
    }

    pub(crate) fn wants_prefetch(&self) -> bool {
        self.demand.readers.has_news()
    }

    /// A file and up to `most` adjacent blocks of it to read ahead. They have been given slots.
    pub(crate) fn next_prefetch(&mut self, most: u64) -> Option<(u64, Range<u64>)> {
        while let Some((file, stretches)) = self.demand.readers.first_with_news() {
            // The farthest go first, because a reader that catches up reads the nearest itself.
            for stretch in stretches.into_iter().rev() {
                let is_absent = |blocks: &Self, number| blocks.slot(Block { file, number }).is_none();
                let Some(start) = stretch.clone().find(|&number| is_absent(self, number)) else { continue };
                let placed = (start..stretch.end.min(start + most))
                    .take_while(|&number| is_absent(self, number) && self.place(Block { file, number }).is_some());
                let end = start + placed.count() as u64;
                if end > start {
                    self.demand.readers.end_turn(true);
                    return Some((file, start..end));
                }
            }
            self.demand.readers.end_turn(false);
        }
        None
    }

    /// Times readers out, ranks the files and chooses among the streams. Call it about once a second.
    pub(crate) fn review(&mut self, now: Duration) {
        self.demand.now = now;
        self.demand.readers.review(now);
        self.demand.streams.review(now);
        self.slots.find_spent(|block| self.demand.relevance(block));
    }

    /// Whether a reader who is there now is expected to come for what the slot holds.
    pub(crate) fn is_awaited(&self, slot: usize) -> bool {
        let Demand { readers, streams, now } = &self.demand;
        self.slots.owner(slot).is_some_and(|block| {
            readers.relevance(block, *now) >= WANTED || self.keeps(block) && streams.is_watched(block.file)
        })
    }

    /// Empties all slots if no block is wanted, and returns whether it did. It must follow `review`.
    pub(crate) fn clear_if_unwanted(&mut self) -> bool {
        self.slots.clear_if_spent()
    }

    pub(crate) fn streams(&self) -> &Streams {
        &self.demand.streams
    }
}
