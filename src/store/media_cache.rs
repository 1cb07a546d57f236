//! Verified blocks of large files, in slots that are borrowed from the end of the read cache.

use std::ops::Range;

use smallvec::SmallVec;

use super::device::BLOCK_BYTES as PAGE_BYTES;
use super::read_cache::ReadCache;
use super::record::{self, Extent};
use super::{Store, Stored};
use crate::policy::relevance::{BLOCK_BYTES, Block};

const SLOT_PAGES: usize = BLOCK_BYTES as usize / PAGE_BYTES;

/// Where a block's bytes came from. A segment never changes within a generation, so equal origins mean equal bytes, and
/// a block that was rewritten or moved matches nothing.
#[derive(PartialEq)]
struct Origin {
    bytes: Range<u64>,
    extents: SmallVec<[Extent; 2]>,
}

impl Origin {
    /// A block has no origin if it has inline bytes, or so many extents that their list would take much RAM.
    fn of(stored: &Stored, block: Block) -> Option<Self> {
        const MAX_EXTENTS: usize = 17;
        let bytes = block.bytes().start..block.bytes().end.min(stored.head.size_bytes);
        if bytes.is_empty() || bytes.start < stored.inline_bytes.into() {
            return None;
        }
        let extents: SmallVec<_> = record::slices(&stored.head.extents, bytes.clone()).take(MAX_EXTENTS + 1).collect();
        (extents.len() <= MAX_EXTENTS).then_some(Self { bytes, extents })
    }
}

#[derive(Default)]
struct Slot {
    origin: Option<Origin>,
    /// Whether it has been used since the kernel was last offered its pages.
    is_touched: bool,
}

#[derive(Default)]
pub(crate) struct MediaCache {
    slots: Vec<Slot>,
}

fn first_page(read_cache: &ReadCache, slot: usize) -> usize {
    read_cache.pages.blocks() - (slot + 1) * SLOT_PAGES
}

impl MediaCache {
    /// `bytes` are all that `stored` has of `block`.
    pub(crate) fn put(&mut self, store: &mut Store, slot: usize, (stored, block): (&Stored, Block), bytes: &[u8]) {
        let read_cache = &mut store.backing.reader.read_cache;
        if slot >= self.slots.len() {
            self.slots.resize_with(slot + 1, Slot::default);
            read_cache.lend(self.slots.len() * SLOT_PAGES);
        }
        read_cache.pages.write(first_page(read_cache, slot), bytes);
        self.slots[slot] = Slot { origin: Origin::of(stored, block), is_touched: true };
    }

    /// The block, if the slot holds it as `stored` has it.
    pub(crate) fn get<'a>(
        &mut self,
        store: &'a mut Store,
        slot: usize,
        (stored, block): (&Stored, Block),
    ) -> Option<&'a [u8]> {
        let read_cache = &mut store.backing.reader.read_cache;
        let origin = Origin::of(stored, block)?;
        let held = self.slots.get_mut(slot).filter(|held| held.origin.as_ref() == Some(&origin))?;
        held.is_touched = true;
        let start = first_page(read_cache, slot) * PAGE_BYTES;
        read_cache.pages.read(start..start + (origin.bytes.end - origin.bytes.start) as usize)
    }

    pub(crate) fn is_touched(&self) -> bool {
        self.slots.iter().any(|slot| slot.is_touched)
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.slots.len() as u64 * BLOCK_BYTES
    }

    /// Lets the kernel take back all slots but those that a reader is expected to come for. The kernel would take those
    /// as readily as the page cache's pages, which the very same streams push out.
    pub(crate) fn offer(&mut self, store: &mut Store, is_awaited: impl Fn(usize) -> bool) {
        let read_cache = &mut store.backing.reader.read_cache;
        for (nth, slot) in self.slots.iter_mut().enumerate().filter(|(nth, slot)| slot.is_touched && !is_awaited(*nth))
        {
            slot.is_touched = false;
            let first = first_page(read_cache, nth);
            read_cache.pages.offer(first..first + SLOT_PAGES);
        }
    }

    /// Gives the read cache its room back.
    pub(crate) fn clear(&mut self, store: &mut Store) {
        let read_cache = &mut store.backing.reader.read_cache;
        self.slots = Vec::new();
        read_cache.take_back_pages();
    }

    /// The room that the read cache can spare.
    pub(crate) fn capacity_bytes(store: &Store) -> u64 {
        store.backing.reader.read_cache.lendable_bytes() as u64 / BLOCK_BYTES * BLOCK_BYTES
    }
}
