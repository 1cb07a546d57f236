//! Where in the log each slot's head is: for all slots, or for the most recently used of each set.

use serde::{Deserialize, Serialize};

use super::packed::{Packed, bits_for};
use crate::store::backing::Backing;
use crate::store::geometry::IndexKind;
use crate::store::ids::{Address, SegmentId, Span};
use crate::store::layout::Layout;

const CLASS_BITS: u32 = 4;
/// How much to read for a head of each class. Common body sizes lie just under a step, with their heads. Class 0 is no
/// position at all.
const CLASS_BYTES: [u32; 1 << CLASS_BITS] =
    [0, 256, 768, 1536, 2560, 4608, 6656, 8704, 10752, 13312, 16896, 20992, 25088, 29184, 33792, 65536];

/// A head's offset in the log, in units of the alignment, and its size class.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Position(u64);

fn units_per_segment(layout: &Layout) -> u64 {
    u64::from(layout.segment_bytes() / layout.geometry.align_bytes)
}

impl Position {
    pub(super) fn bits(layout: &Layout) -> u32 {
        bits_for(u64::from(layout.segment_count()) * units_per_segment(layout)) + CLASS_BITS
    }

    pub(super) fn of(layout: &Layout, Span { address, len_bytes }: Span) -> Self {
        let units = u64::from(address.segment.0) * units_per_segment(layout)
            + u64::from(address.offset / layout.geometry.align_bytes);
        let class = CLASS_BYTES.partition_point(|&bytes| bytes < len_bytes).clamp(1, CLASS_BYTES.len() - 1);
        Self(units << CLASS_BITS | class as u64)
    }

    pub(super) fn is_in_log(self, layout: &Layout) -> bool {
        self.0 >> CLASS_BITS < u64::from(layout.segment_count()) * units_per_segment(layout)
    }

    pub(super) fn segment(self, layout: &Layout) -> SegmentId {
        SegmentId(((self.0 >> CLASS_BITS) / units_per_segment(layout)) as u32)
    }

    pub(super) fn address(self, backing: &Backing) -> Address {
        let layout = &backing.disks.layout;
        let segment = self.segment(layout);
        let offset = ((self.0 >> CLASS_BITS) % units_per_segment(layout)) as u32 * layout.geometry.align_bytes;
        Address { segment, generation: backing.log.segments.get(segment).usage.generation, offset }
    }

    pub(super) fn guess_bytes(self) -> usize {
        CLASS_BYTES[self.0 as usize % CLASS_BYTES.len()] as usize
    }
}

pub(super) struct Positions {
    entries: Packed,
    ways: u64,
    /// Entries for each set. If fewer than its ways, each names its way and they are kept most recent first.
    kept: u64,
    way_bits: u32,
}

/// Entries for each set, and the bits in which each names its way.
fn shape(layout: &Layout) -> (u64, u32) {
    let index = layout.geometry.index;
    let ways = u64::from(index.ways);
    let kept =
        if index.kind == IndexKind::LogLru { (ways * u64::from(index.resident_percent) / 100).max(1) } else { ways };
    (kept, if kept < ways { bits_for(ways) } else { 0 })
}

impl Positions {
    pub(super) fn bits_per_set(layout: &Layout) -> u64 {
        let (kept, way_bits) = shape(layout);
        kept * u64::from(Position::bits(layout) + way_bits)
    }

    pub(super) fn new(layout: &Layout) -> Self {
        let (kept, way_bits) = shape(layout);
        let entries = Packed::new(layout.sets() * kept, Position::bits(layout) + way_bits);
        Self { entries, ways: layout.geometry.index.ways.into(), kept, way_bits }
    }

    fn entries_of(&self, slot: u64) -> std::ops::Range<u64> {
        let first = slot / self.ways * self.kept;
        first..first + self.kept
    }

    fn entry(&self, slot: u64) -> Option<u64> {
        if self.kept == self.ways {
            return Some(slot);
        }
        let is_for_slot = |bits: u64| bits != 0 && bits % (1 << self.way_bits) == slot % self.ways;
        self.entries_of(slot).find(|&entry| is_for_slot(self.entries.get(entry)))
    }

    pub(super) fn get(&self, slot: u64) -> Option<Position> {
        self.entry(slot).map(|entry| Position(self.entries.get(entry) >> self.way_bits))
    }

    /// Also makes it the most recently used of its set.
    pub(super) fn set(&mut self, slot: u64, position: Position) {
        if self.kept == self.ways {
            // A line that is only read can stay in every CPU's cache.
            if self.entries.get(slot) != position.0 {
                self.entries.set(slot, position.0);
            }
            return;
        }
        let all = self.entries_of(slot);
        let unused = || all.clone().find(|&entry| self.entries.get(entry) == 0);
        let entry = self.entry(slot).or_else(unused).unwrap_or(all.end - 1);
        self.entries.set(entry, (position.0 << self.way_bits) | (slot % self.ways));
        self.entries.move_to_front(all.start, entry + 1, 1);
    }

    pub(super) fn clear(&mut self, slot: u64) {
        if let Some(entry) = self.entry(slot) {
            self.entries.set(entry, 0);
        }
    }
}
